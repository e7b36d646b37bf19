"""Times on a GPU, beside plain torch, FFDNet and a release.

Run as a script, it prints the times of the calls that every release has, for whichever `tntf_torch` comes first on the
path.
"""

import json
import statistics
import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import skimage.data
import torch
from torch import Tensor

from tntf_torch import TNTF, LearnedTNTF, load_kernel, restore

import peers
from common import Rows, degrade, run_with_checkout, timed, training_step

_SIGMA, _REPEATS, _BATCHES = 0.02, 5, (1, 16, 64)
_KERNELS = {"no kernel": None, "21-pixel motion": load_kernel("motion:21,30").float()}


def make_batch(count: int, kernel: Tensor | None) -> Tensor:
    clean = torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1)[None].contiguous() / 255
    z = degrade(clean, kernel, 0, boundary="reflect").cuda().repeat(count, 1, 1, 1)
    return z + _SIGMA * torch.randn(z.shape, generator=torch.Generator("cuda").manual_seed(0), device="cuda")


def measure_milliseconds(run: Callable[[], Any]) -> float:
    """The median, after a first run that may compile."""
    run()
    return 1000 * statistics.median(timed(run)[1] for _ in range(_REPEATS))


def time_layers(backend: str) -> dict[str, float]:
    times = {}
    for blur, kernel in _KERNELS.items():
        z = make_batch(16, kernel)
        for name, make in (("`LearnedTNTF`", LearnedTNTF.pretrained), ("`TNTF`", TNTF)):
            layer = make(kernel, backend=backend).cuda()
            with torch.no_grad():
                times[f"{name}, {blur}"] = measure_milliseconds(partial(layer, z, _SIGMA))
            if kernel is not None:
                times[f"{name}, {blur}, 4 with gradient"] = measure_milliseconds(partial(training_step, layer, z[:4]))
    return times


def time_restore(**options: Any) -> dict[str, list[float]]:
    return {
        blur: [measure_milliseconds(partial(restore, make_batch(n, kernel), kernel, **options)) / n for n in _BATCHES]
        for blur, kernel in _KERNELS.items()
    }


def layers(data: Path, baseline: Path) -> Rows:
    yield ["ms for 16×3×512²", '`"conv"`', "baseline", "now", "times as fast as the baseline"]
    plain, old, new = time_layers("conv"), run_with_checkout(baseline, __file__, "layers"), time_layers("auto")
    for name, time in new.items():
        yield [name, *(f"{each:.0f}" for each in (plain[name], old[name], time)), f"{old[name] / time:.1f}"]
    for name, dtype in (("TF32", torch.float32), ("float16", torch.float16)):
        ffdnet, z = peers.ffdnet(data / "ffdnet" / "colour.npz", dtype, "cuda"), make_batch(16, None).to(dtype)
        yield [f"FFDNet, {name}", "", "", f"{measure_milliseconds(partial(ffdnet, z, _SIGMA)):.0f}", ""]


def restoring(baseline: Path) -> Rows:
    yield ["ms a picture of 3×512²", "", *(f"batch of {count}" for count in _BATCHES)]
    rows = {
        "baseline": run_with_checkout(baseline, __file__, "restore"),
        "`restore`": time_restore(),
        "given `sigma`": time_restore(sigma=_SIGMA),
    }
    for blur in _KERNELS:
        yield from ([blur, name, *(f"{time:.1f}" for time in times[blur])] for name, times in rows.items())


def volumes() -> Rows:
    yield ["ms for 64×256²", '`"conv"`', '`"triton"`', "times as fast"]
    kernel, z = torch.ones(5, 5, 5) / 125, torch.rand(1, 1, 64, 256, 256, device="cuda")
    layers = (TNTF(kernel, dims=3, iterations=10, backend=backend).cuda() for backend in ("conv", "triton"))
    with torch.no_grad():
        plain, fused = (measure_milliseconds(partial(layer, z, _SIGMA)) for layer in layers)
    yield ["`TNTF(dims=3)`, 10 steps", f"{plain:.0f}", f"{fused:.0f}", f"{plain / fused:.1f}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(time_restore() if sys.argv[1] == "restore" else time_layers("auto")))
