"""The nine 3×3×3 filters on periodic volumes, with the calls of `numba/volumes.py`. A program owns a run of voxels."""

import triton
import triton.language as tl
from torch import Tensor

from ..._filters.taps import VOLUME
from .launch import launch_kernel
from .layout import move

_VOXELS, _TAPS = 256, tuple(VOLUME.ravel().tolist())
_SIZES = ["depth", "height", "width"]


@triton.jit
def _locate(depth: tl.tensor, height: tl.tensor, width: tl.tensor, VOXELS: tl.constexpr) -> tl.tuple:
    """This program's volume and voxels, and which of those it may write. The others repeat the last."""
    size = depth.to(tl.int64) * height * width
    runs = tl.cdiv(size, VOXELS)
    voxel = tl.program_id(0) % runs * VOXELS + tl.arange(0, VOXELS)
    return tl.program_id(0) // runs, tl.minimum(voxel, size - 1), voxel < size, size


@triton.jit
def _split(voxel: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tuple:
    """Its plane, row and column."""
    line = voxel // width
    plane = line // height
    return plane.to(tl.int32), (line - plane * height).to(tl.int32), (voxel - line * width).to(tl.int32)


@triton.jit
def _locate_halved(voxel: tl.tensor, depth: tl.tensor, height: tl.tensor, width: tl.tensor) -> tl.tuple:
    """The voxel's place in a volume of half the size, rounded up, and the size of that volume."""
    z, y, x = _split(voxel, height, width)
    rows, columns = tl.cdiv(height, 2), tl.cdiv(width, 2)
    return (z.to(tl.int64) // 2 * rows + y // 2) * columns + x // 2, tl.cdiv(depth, 2).to(tl.int64) * rows * columns


@triton.jit
def _shift(
    voxel: tl.tensor, depth: tl.tensor, height: tl.tensor, width: tl.tensor, tap: tl.constexpr, sign: tl.constexpr
) -> tl.tensor:
    z, y, x = _split(voxel, height, width)
    line = move(z, depth, sign * (tap // 9 - 1)).to(tl.int64) * height + move(y, height, sign * (tap // 3 % 3 - 1))
    return line * width + move(x, width, sign * (tap % 3 - 1))


@triton.jit(do_not_specialize=_SIZES)
def ascend_volume(
    t: tl.tensor,
    x: tl.tensor,
    s: tl.tensor,
    step: tl.tensor,
    bounds: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    TAPS: tl.constexpr,
    BANDS: tl.constexpr,
    VOXELS: tl.constexpr,
    CLIPS: tl.constexpr,
    HALVED: tl.constexpr,
) -> None:
    volume, voxel, owned, size = _locate(depth, height, width, VOXELS)
    cell, cells = voxel, size
    if HALVED:
        cell, cells = _locate_halved(voxel, depth, height, width)
    near, totals = (), ()
    for tap in tl.static_range(27):
        near += (tl.load(x + volume * size + _shift(voxel, depth, height, width, tap, 1)),)
    for band in tl.static_range(BANDS):
        offsets, total = (volume * BANDS + band) * size + voxel, tl.zeros((VOXELS,), t.dtype.element_ty)
        for tap in tl.static_range(27):
            if TAPS[27 * band + tap] != 0:
                total += near[tap] * TAPS[27 * band + tap]
        total = tl.load(s + offsets) + tl.load(step + volume) * total
        if CLIPS:
            bound = tl.load(bounds + (volume * BANDS + band) * cells + cell)
            total = tl.minimum(tl.maximum(total, -bound), bound)
        totals += (total,)
    for band in tl.static_range(BANDS):  # After all the loads, as in `framelets.py`.
        tl.store(t + (volume * BANDS + band) * size + voxel, totals[band], owned)


@triton.jit(do_not_specialize=_SIZES)
def descend_volume(
    v: tl.tensor,
    w: tl.tensor,
    s: tl.tensor,
    step: tl.tensor,
    depth: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    TAPS: tl.constexpr,
    BANDS: tl.constexpr,
    VOXELS: tl.constexpr,
) -> None:
    volume, voxel, owned, size = _locate(depth, height, width, VOXELS)
    total = tl.zeros((VOXELS,), v.dtype.element_ty)
    for tap in tl.static_range(27):
        bands = s + volume * BANDS * size + _shift(voxel, depth, height, width, tap, -1)
        for band in tl.static_range(BANDS):
            if TAPS[27 * band + tap] != 0:
                total += tl.load(bands + band * size) * TAPS[27 * band + tap]
    offsets = volume * size + voxel
    tl.store(v + offsets, tl.load(w + offsets) - tl.load(step + volume) * total, owned)


def _run(kernel: object, like: Tensor, *tensors: Tensor, **flags: bool) -> None:
    programs = like.shape[:2].numel() * -(like.shape[2:].numel() // -_VOXELS)
    constants = {"TAPS": _TAPS, "BANDS": len(VOLUME), "VOXELS": _VOXELS, "num_warps": 8}
    launch_kernel(kernel, programs, *(each.contiguous() for each in tensors), *like.shape[2:], **constants, **flags)


def ascend(t: Tensor, x: Tensor, s: Tensor, step: Tensor, bounds: Tensor | None) -> None:
    clips, bounds = bounds is not None, s if bounds is None else bounds
    _run(ascend_volume, x, t, x, s, step, bounds, CLIPS=clips, HALVED=bounds.shape != s.shape)


def descend(v: Tensor, w: Tensor, s: Tensor, step: Tensor) -> None:
    _run(descend_volume, w, v, w, s, step)
