"""Launches and bytes moved per pixel and iteration on a GPU, counted without one.

The solver runs on CPU tensors with the Triton launches recorded instead of run. Every torch operation
that is not a view or an allocation counts as one launch. A launch moves each distinct tensor that it
reads once, and each that it writes once; a tile's rim counts again. FFTs are listed apart, and the least
traffic leaves them out.
"""

import os
from collections import Counter
from typing import Any
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tntf_torch import TNTF
from tntf_torch._backends import fused
from tntf_torch._backends.triton import launch as triton_launch
from tntf_torch._layers.inputs import Arguments
from tntf_torch._layers.unrolling.classical import unroll

from common import BOX, arguments, table

SHAPE = 16, 1, 128, 128
# Rewrite 12 subbands, v and w; read or write 10 weights; read the data.
LEAST_BYTES = 4 * (2 * 14 + 10 + 1)


def size(tensors: Any) -> int:
    distinct = {tensor.data_ptr(): tensor for tensor in tree_leaves(tensors) if torch.is_tensor(tensor)}
    return sum(min(t.numel() * t.element_size(), t.untyped_storage().nbytes()) for t in distinct.values())


class Tally(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.counts: Counter[str] = Counter()

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operation(*args, **kwargs or {})
        if "fft" in operation.__name__:
            self.counts["ffts"] += 1
        elif not operation.is_view and "empty" not in operation.__name__:
            self.counts.update(launches=1, bytes=size(args) + size(result))
        return result

    def launch(self, kernel: Any, *tensors: Any, tiling: Any = triton_launch.PLAIN, **constants: Any) -> None:
        outputs = 2 if kernel.__name__ in ("adaptive_step", "fourier_step") else 1
        rim = tiling.rows * tiling.columns / ((tiling.rows - 2 * tiling.halo) * (tiling.columns - 2 * tiling.halo))
        self.counts.update(launches=1, bytes=size(tensors[:outputs]) + round(rim * size(tensors[outputs:])))


def count(layer: TNTF) -> list[Any]:
    options, inputs, overrides = layer._prepare(torch.rand(SHAPE), Arguments(0.02))
    unrolling, tally = unroll(options, inputs.observation, overrides), Tally()
    # The tally is no tracer, so the solver is told to run as it does on real tensors.
    with (
        mock.patch.object(triton_launch, "_run", tally.launch),
        mock.patch.object(fused, "is_tracing", lambda: False),
        mock.patch("tntf_torch._tensors.modes.is_tracing", lambda: False),
    ):
        unrolling.problem.image(unrolling.first_state)
        with tally:
            unrolling.problem.run(unrolling.first_state, options.iterations)
    launches, ffts, moved = (tally.counts[key] / options.iterations for key in ("launches", "ffts", "bytes"))
    moved /= unrolling.first_state.v.numel()
    return [layer.backend, f"{launches:.1f}", f"{ffts:.0f}", round(moved), f"{moved / LEAST_BYTES:.2f}×"]


def main() -> None:
    arguments(__doc__, needs_data=False)
    os.environ["TRITON_INTERPRET"] = "1"  # Lets backend="triton" take CPU tensors.
    makers = {
        "denoising": TNTF,
        "periodic blur": lambda backend: TNTF(BOX, boundary="circular", backend=backend),
        "unknown border": lambda backend: TNTF(BOX, backend=backend),
        "TNTF.paper": lambda backend: TNTF.paper(BOX, iterations=60, backend=backend),
    }
    rows = ([name, *count(make(backend=backend))] for name, make in makers.items() for backend in ("conv", "triton"))
    table(("setting", "back end", "launches", "FFTs", "bytes per pixel", f"over the least ({LEAST_BYTES})"), rows)


if __name__ == "__main__":
    main()
