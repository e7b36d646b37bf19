from helpers import python, two_ranks

PROGRAM = """
import faulthandler, functools, os, sys
import torch.distributed as dist
from tntf_torch._ranks import join_process_group

faulthandler.dump_traceback_later(90, exit=True)
join = functools.partial(dist.init_process_group, rank=int(os.environ["RANK"]), world_size=2)
for turn in range(8):
    dist.init_process_group = functools.partial(join, init_method=f"file://{sys.argv[1]}/store-{turn}")
    with join_process_group("cpu") as ranks:
        assert ranks.gather(ranks.rank) == [0, 1]
"""


def test_ranks_that_leave_straight_after_an_exchange_do_not_hang(tmp_path):
    (script := tmp_path / "leave.py").write_text(PROGRAM)
    result = python(*two_ranks(), script, tmp_path)
    assert result.returncode == 0, result.stderr
