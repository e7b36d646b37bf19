"""`python -m tntf_torch` is the `tntf` command, in the form that `torchrun -m` needs."""

from ._cli.main import app

app(prog_name="tntf")
