"""python -m tntf_torch._training.recipes RECIPE PICTURES... -o FOLDER. The same command resumes."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Literal

import torch
import typer

from ..loader import load_pictures
from .deblurring_check import SEARCHED, fit_deblurring_check
from .defaults import fit_defaults
from .given_kernel_check import GIVEN
from .kernel_search import fit_kernel_networks
from .noise import fit_noise_networks
from .noise_check import fit_noise_check
from .volumes import fit_volume_networks

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
Output = Annotated[Path, typer.Option("--output", "-o")]


def _report(step: int, score: float | None) -> None:
    if score is not None or step % 250 == 0:
        print(f"step {step}" + ("" if score is None else f": validation error {score:.3f}"), flush=True)


@contextmanager
def _flush_denormals() -> Iterator[None]:
    """They slow small networks down severalfold."""
    torch.set_flush_denormal(True)
    try:
        yield
    finally:
        torch.set_flush_denormal(False)


@app.command()
def defaults(
    pictures: list[Path], output: Output, table: Literal["blur", "gaps", "inpainting"] = "blur", steps: int = 450
) -> None:
    """A table of TNTF's default steps and weights."""
    fit_defaults(load_pictures(pictures, print), output, table, steps, _report)


@app.command()
def noise(pictures: list[Path], output: Output, examples: int = 18000, steps: int = 9000) -> None:
    """The networks that measure noise."""
    with _flush_denormals():
        fit_noise_networks(load_pictures(pictures, print), output, examples, steps, _report)


@app.command()
def noise_check(pictures: list[Path], output: Output, examples: int = 20000, steps: int = 14000) -> None:
    """The network that measures the noise again, from what a first solve removed."""
    with _flush_denormals():
        fit_noise_check(load_pictures(pictures, print), output, examples, steps, _report)


@app.command()
def kernels(pictures: list[Path], output: Output, steps: int = 20000) -> None:
    """The networks of the kernel search."""
    with _flush_denormals():
        fit_kernel_networks(load_pictures(pictures, print), output, steps, _report)


@app.command()
def deblurring_check(pictures: list[Path], output: Output, examples: int = 1500, steps: int = 16000) -> None:
    """The network that judges the result of a kernel that was searched for."""
    with _flush_denormals():
        fit_deblurring_check(SEARCHED, load_pictures(pictures, print), output, examples, steps, _report)


@app.command()
def given_kernel_check(pictures: list[Path], output: Output, examples: int = 18000, steps: int = 45000) -> None:
    """The network that judges the result of a kernel that was given."""
    with _flush_denormals():
        fit_deblurring_check(GIVEN, load_pictures(pictures, print), output, examples, steps, _report)


@app.command()
def volumes(output: Output, steps: int = 6000) -> None:
    """The networks that restore volumes. They need no pictures."""
    with _flush_denormals():
        fit_volume_networks(output, steps, _report)


if __name__ == "__main__":
    app()
