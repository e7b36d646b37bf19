"""`tntf check`: whether this machine gives the right results, and how quickly."""

import platform
import statistics
import time
from collections.abc import Callable
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
import torch
import typer
from kornia.metrics import psnr
from torch import Tensor, nn

from .. import __version__
from .._backends import choose_backend
from .._checks import as_device
from .._files.kernels import load_kernel
from .._layers.classical import TNTF
from .._layers.learned import LearnedTNTF
from .._physics.models import blur
from .._pipeline.execute.solving import learned_layer
from .._restore import restore
from .console import exit_on_bad_input, say, say_warnings
from .demo import load_picture

_SIDE, _KERNEL, _SIGMA, _STEPS = 256, "motion:9,30", 0.02, 10
# Float32 rounds far less than this share of a result's norm, and a wrong kernel errs by far more.
_TOLERANCE = 0.01
# Half precision and another order of sums move the PSNR by less than this, in dB.
_PSNR_TOLERANCE = 0.1
_REPEATS = 3
# A GPU needs a batch to be kept busy.
_GPU_BATCH = 4

_LAYERS: dict[str, Callable[..., nn.Module]] = {
    f"TNTF, {_STEPS} steps": partial(TNTF, iterations=_STEPS),
    "LearnedTNTF": LearnedTNTF.pretrained,
}


def _describe_version(package: str) -> str:
    try:
        return f"{package} {version(package)}"
    except PackageNotFoundError:
        return f"no {package}"


def _describe_machine(device: torch.device, backend: str) -> None:
    say(", ".join([f"tntf-torch {__version__}", *map(_describe_version, ("torch", "numba", "triton"))]))
    say(f"Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else f"{torch.get_num_threads()} threads"
    say(f"Device: {device} ({name})")
    say(f"Back end: {backend}")
    stages: Any = learned_layer("unknown", "auto", device, "auto").networks
    inner = str(stages[0].inner_dtype).removeprefix("torch.")
    say("Precision: float32" + f", and {inner} inside the network" * (stages[0].inner_dtype is not None))


def _make_pictures() -> tuple[Tensor, Tensor]:
    """A clean picture in three channels, and the same with blur and noise."""
    grey = torch.from_numpy(np.array(load_picture("camera.png").resize((_SIDE, _SIDE)))) / 255
    clean = grey * torch.tensor([0.9, 0.8, 0.6]).view(1, 3, 1, 1)
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    return clean, blur(clean, load_kernel(_KERNEL)) + _SIGMA * noise


def _apply_layer(layer: nn.Module, z: Tensor, *, backward: bool) -> list[Tensor]:
    """The result, and with `backward` the gradient of a loss by z."""
    z = z.detach().requires_grad_(backward)
    u = layer(z, _SIGMA)
    return [u.detach(), *(torch.autograd.grad(u.diff().square().sum(), z) if backward else ())]


def _compare_layer(name: str, backend: str, z: Tensor) -> bool:
    layers = [_LAYERS[name](load_kernel(_KERNEL), backend=each).to(z.device) for each in (backend, "conv")]
    # The rounding of TF32 alone would come near the tolerance.
    with torch.backends.cudnn.flags(enabled=True, allow_tf32=False):
        # Without gradients the fused kernels work in place, so that is a case of its own.
        found, expected = ([x for b in (False, True) for x in _apply_layer(each, z, backward=b)] for each in layers)
    *values, gradient = (float((x - y).norm() / y.norm()) for x, y in zip(found, expected, strict=True))
    say(f"{name}: {backend} differs from conv by {np.max(values):.0e} in values and {gradient:.0e} in gradients")
    return all(error <= _TOLERANCE for error in (*values, gradient))


def _compare_restoration(clean: Tensor, z: Tensor) -> bool:
    kernel = load_kernel(_KERNEL)
    pictures = z, restore(z, kernel), restore(z.cpu(), kernel, backend="conv")
    before, after, expected = (float(psnr(picture.cpu(), clean, 1.0)) for picture in pictures)
    say(f"restore: from {before:.2f} to {after:.2f} dB; conv on the CPU gives {expected:.2f}")
    return before < after and abs(after - expected) <= _PSNR_TOLERANCE


def _measure_milliseconds(run: Callable[[], object], device: torch.device) -> float:
    """The median, after a first run that may compile."""
    times = []
    for _ in range(1 + _REPEATS):
        began = time.perf_counter()
        run()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        else:  # That of MPS takes no device.
            torch.get_device_module(device).synchronize()
        times.append(1000 * (time.perf_counter() - began))
    return statistics.median(times[1:])


def _print_speeds(backends: list[str], z: Tensor) -> bool:
    kernel, rows = load_kernel(_KERNEL), dict[str, list[Callable[[], object]]]()
    for name, make in _LAYERS.items():
        layers = [make(kernel, backend=backend).to(z.device) for backend in backends]
        rows[name] = [partial(_apply_layer, layer, z, backward=False) for layer in layers]
        rows[f"{name}, with gradient"] = [partial(_apply_layer, layer, z, backward=True) for layer in layers]
    rows["restore"] = [partial(restore, z, kernel, backend=backend) for backend in backends]  # type: ignore[arg-type]
    width = max(map(len, rows))
    say("")
    say(f"ms for {' x '.join(map(str, z.shape))}".ljust(width) + "".join(f"{each:>10}" for each in backends))
    for name, runs in rows.items():
        say(name.ljust(width) + "".join(f"{_measure_milliseconds(run, z.device):10.1f}" for run in runs))
    return True


def _passes(name: str, step: Callable[[], bool]) -> bool:
    with say_warnings():
        try:
            return step()
        except Exception as error:  # Drivers and compilers fail in many ways, and the other steps still tell something.
            say(f"{name}: {type(error).__name__}: {error}")
            return False


def run_check(device_name: str | None) -> None:
    with exit_on_bad_input():
        device = as_device(device_name)
    clean, z = _make_pictures()
    z = z.to(device)
    backend = choose_backend("auto", z)
    _describe_machine(device, backend)
    say("The first run also compiles the kernels, which can take a minute.")
    say("")
    steps = {name: partial(_compare_layer, name, backend, z) for name in _LAYERS if backend != "conv"}
    steps["restore"] = partial(_compare_restoration, clean, z)
    failed = [name for name, step in steps.items() if not _passes(name, step)]
    backends = ["conv"] if failed or backend == "conv" else [backend, "conv"]
    batch = z.repeat(1 if device.type == "cpu" else _GPU_BATCH, 1, 1, 1)
    if not _passes("speeds", partial(_print_speeds, backends, batch)):
        failed.append("speeds")
    say("")
    say(f"FAILED: {'; '.join(failed)}. Please paste all this into a bug report." if failed else "All checks passed.")
    if failed:
        raise typer.Exit(1)
