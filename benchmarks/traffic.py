"""Launches and bytes moved on a GPU, counted without one.

The solver runs on CPU tensors with the Triton launches recorded instead of run. Every torch operation
that is not a view or an allocation counts as one launch. A launch moves each distinct tensor that it
reads once, and each that it writes once; a tile's rim counts again. FFTs are listed apart, and the least
traffic leaves them out.
"""

import os
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tntf_torch import TNTF, LearnedTNTF, load_kernel
from tntf_torch._backends.triton import launch as triton_launch
from tntf_torch._layers.half_precision import store_in_half
from tntf_torch._layers.inputs import Arguments
from tntf_torch._layers.unrolling.classical import unroll

from common import BOX, Rows

SHAPE, LEARNED_SHAPE = (16, 1, 128, 128), (16, 3, 512, 512)
OUTPUTS = {"adaptive_step": 2, "fourier_step": 2, "predict": 3, "finish_convolution": 0}
# Rewrite 12 subbands, v and w; read or write 10 weights; read the data.
LEAST_BYTES = 4 * (2 * 14 + 10 + 1)


# Lets backend="triton" take CPU tensors.
interpreted = mock.patch.dict(os.environ, TRITON_INTERPRET="1")


def size(tensors: Any) -> int:
    distinct = {tensor.data_ptr(): tensor for tensor in tree_leaves(tensors) if torch.is_tensor(tensor)}
    return sum(min(t.numel() * t.element_size(), t.untyped_storage().nbytes()) for t in distinct.values())


def convolve_nothing(*arguments: Any) -> torch.Tensor:
    """Only the result's size matters, and a CPU is slow in float16."""
    like = torch.convolution(*(each.to("meta") if torch.is_tensor(each) else each for each in arguments))
    return torch.zeros_like(like, device="cpu", memory_format=torch.channels_last)


class Tally(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = (convolve_nothing if operation is torch.ops.aten.convolution.default else operation)(
            *args, **kwargs or {}
        )
        if "fft" in operation.__name__:
            self.counts.update(ffts=1, fft_bytes=size(args) + size(result))
        elif not (operation.is_view or "empty" in operation.__name__ or "_unsafe_view" in operation.__name__):
            self.counts.update(launches=1, bytes=size(args) + size(result))
        return result

    def launch(self, kernel: Any, programs: int, *arguments: Any, **constants: Any) -> None:
        outputs, tiling = OUTPUTS.get(kernel.__name__, 1), triton_launch.OVERLAPPING
        rim = tiling.rows * tiling.columns / ((tiling.rows - 2 * tiling.halo) * (tiling.columns - 2 * tiling.halo))
        read = size(arguments[outputs:]) * (rim if kernel.__name__ == "adaptive_step" else 1)
        self.counts.update(launches=1, bytes=size(arguments[: outputs or 1]) + round(read))


@contextmanager
def recording(tally: Tally) -> Iterator[None]:
    # The tally is no tracer, so the solver is told to run as it does on real tensors.
    with (
        mock.patch.object(triton_launch, "launch_kernel", tally.launch),
        mock.patch.object(torch._C, "_len_torch_dispatch_stack", lambda: 0),
    ):
        yield


@interpreted
def count(layer: TNTF) -> list[Any]:
    z = torch.rand(SHAPE)
    options, inputs, overrides = layer._prepare(z, layer._complete_arguments(z, Arguments(0.02)))
    unrolling, tally = unroll(options, inputs.observation, overrides), Tally()
    with recording(tally):
        unrolling.problem.image(unrolling.first_state)
        tally.counts.clear()
        with tally:
            unrolling.problem.run(unrolling.first_state, options.iterations)
    launches, ffts, moved = (tally.counts[key] / options.iterations for key in ("launches", "ffts", "bytes"))
    moved /= unrolling.first_state.v.numel()
    return [layer.backend, f"{launches:.1f}", f"{ffts:.0f}", round(moved), f"{moved / LEAST_BYTES:.2f}×"]


@interpreted
@torch.no_grad()
def count_learned(kernel: Any, backend: str) -> list[Any]:
    """A whole call, with float16 inside the network. Batches of one and two give the bytes of a larger one."""
    layer, tallies = LearnedTNTF.pretrained(kernel, backend=backend).train(), (Tally(), Tally())
    layer._has_unit_range = True
    store_in_half(layer, torch.float16)
    for count, tally in enumerate(tallies, 1):
        z = torch.rand(count, *LEARNED_SHAPE[1:])
        with recording(tally), tally:
            layer(z, 0.02)
    one, two = (tally.counts["bytes"] + tally.counts["fft_bytes"] for tally in tallies)
    return [backend, tally.counts["launches"], tally.counts["ffts"], (one + (LEARNED_SHAPE[0] - 1) * (two - one)) / 1e9]


def classical() -> Rows:
    yield ["each iteration", "back end", "launches", "FFTs", "bytes a pixel", f"over the least ({LEAST_BYTES})"]
    makers = {
        "denoising": TNTF,
        "periodic blur": lambda backend: TNTF(BOX, boundary="circular", backend=backend),
        "unknown border": lambda backend: TNTF(BOX, backend=backend),
        "`TNTF.paper`": lambda backend: TNTF.paper(BOX, iterations=60, backend=backend),
    }
    for name, make in makers.items():
        yield from ([name, *count(make(backend=backend))] for backend in ("conv", "triton"))


def learned() -> Rows:
    yield ["`LearnedTNTF`, 16×3×512²", "back end", "launches", "FFTs", "GB, with the FFTs"]
    for name, kernel in (("denoising", None), ("21-pixel motion", load_kernel("motion:21,30"))):
        yield from ([name, *count_learned(kernel, backend)] for backend in ("conv", "triton"))
