"""A colour mosaic that was stored as a grey picture: its planes must not be smoothed into each other.

Its colours are waves that stand out from the frequencies beside them, and that have the same phase in nearby blocks.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..._tensors.complex import power
from ..._tensors.constants import constant
from ..._tensors.dtypes import precise_dtype
from ..._tensors.host import median_along, to_device
from ..noise.blocks import cut_squares

# Bayer's pattern repeats every 2 pixels, quad Bayer every 4, and X-Trans every 6. A block's side is a multiple of each.
_PERIODS, _BLOCK = (2, 3, 4, 6), 12
# Phases are compared within tiles of this many blocks along each axis, at this many places along each axis.
_BLOCKS, _TILES = 4, 4
_TILE = _BLOCKS * _BLOCK + 2
# Chance reaches neither this coherence, nor this excess of the mean log power.
_LEAST_COHERENCE, _LEAST_EXCESS = 0.1, 1.0
# A period must explain this share of the waves.
_EXPLAINED_SHARE = 0.98
# A shift by a long period may match this many times worse than a longer shift does.
_MOST_MISFIT = 1.3


def sample_squares(images: Tensor, invalid: Tensor | None, side: int, step: int, most: int) -> Tensor:
    """(B, N, side, side) floats from (B, 1, H, W), with NaN where invalid. They start at multiples of `step`."""
    counts = [(size - side) // step + 1 for size in images.shape[2:]]
    starts = (step * np.linspace(0, count - 1, min(count, most)).astype(int) for count in counts)
    tops, lefts = (to_device(each, images.device) for each in starts)
    squares = cut_squares(images, tops, lefts, side)[:, 0].to(precise_dtype(images.dtype))
    return squares if invalid is None else squares.masked_fill(cut_squares(invalid, tops, lefts, side)[:, 0], math.nan)


def _transform_blocks(tiles: Tensor) -> Tensor:
    """(B, tiles, blocks, blocks, side, side). The Laplacian leaves nothing of a slope, whose phases would agree too."""
    bends = (tiles[..., 1:-1].diff(2, -2) + tiles[..., 1:-1, :].diff(2, -1)).float().nan_to_num(0, 0, 0)
    return torch.fft.fft2(bends.unflatten(2, (_BLOCKS, -1)).unflatten(4, (_BLOCKS, -1)).transpose(3, 4))


def _measure_excess(spectra: Tensor) -> tuple[Tensor, Tensor]:
    """(B, side, side): how far the mean log power stands above that on either side, and above the picture's median."""
    sizes = spectra.abs().flatten(1, 3)
    powers = 2 * (sizes + 0.01 * sizes.mean((2, 3), keepdim=True) + 1e-30).log().mean(1)
    down, across = ((powers.roll(1, axis) + powers.roll(-1, axis)) / 2 for axis in (1, 2))
    bends = 1 - (2 * math.pi / _BLOCK * torch.arange(_BLOCK, device=powers.device)).cos()
    before_laplacian = powers - 2 * (bends[:, None] + bends).log()
    medians = median_along(before_laplacian.flatten(1), 1).view(-1, 1, 1)
    return powers - down.maximum(across), before_laplacian - medians


def _measure_coherence(spectra: Tensor) -> Tensor:
    """(B, side, side): the mean cosine between the phases of two blocks of a tile."""
    phases = spectra.sgn()
    # Blocks in one row or column share its stripes and edges, so those pairs are left out.
    rows, columns, singles = (power(part).flatten(1, -3).sum(1) for part in (phases.sum(3), phases.sum(2), phases))
    pairs = power(phases.sum((2, 3))).sum(1) - rows - columns + singles
    return pairs / ((_BLOCKS - 1) ** 2 * singles).clamp_min(1)


def _match_shifts(tiles: Tensor) -> Tensor:
    """(B, shifts): whether each matches about as well as any longer one. In a wider grid of spots, it does not."""
    windows = torch.cat([tiles[:, :, ::5], tiles.mT[:, :, ::5]], 2).unfold(3, 2 * _BLOCK + 1, 1)
    misfits = (windows - windows[..., :1]).abs().nanmean((1, 2, 3))
    return misfits < _MOST_MISFIT * misfits.flip(1).cummin(1).values.flip(1)


def find_mosaic_periods(images: Tensor, invalid: Tensor | None) -> Tensor:
    """(B,), for (B, 1, H, W) pictures: after how many pixels they repeat, both down and across. 1 is no mosaic."""
    if min(images.shape[2:]) < _TILE:
        return images.new_ones(len(images), dtype=torch.long)
    tiles = sample_squares(images, invalid, _TILE, _TILE // 2, _TILES)
    spectra = _transform_blocks(tiles)
    excess, height = _measure_excess(spectra)
    waves = (_measure_coherence(spectra) - _LEAST_COHERENCE).relu() * excess.relu()
    # Demosaicing leaves faint waves too, which stand out only because it leaves little else at their frequencies.
    is_clear = (waves > 0) & (excess.minimum(height) > _LEAST_EXCESS)
    # Stripes repeat along one axis alone.
    is_mosaic = is_clear[:, 1:, 1:].flatten(1).any(1) | (is_clear[:, 0, 1:].any(1) & is_clear[:, 1:, 0].any(1))
    explained = torch.stack([waves[:, :: _BLOCK // n, :: _BLOCK // n].sum((1, 2)) for n in _PERIODS], 1)
    fits = explained > _EXPLAINED_SHARE * waves.sum((1, 2))[:, None]
    fits[:, 1:] &= _match_shifts(tiles)[:, constant(_PERIODS[1:], fits.long())]
    # A pattern that no period explains is part of the scene.
    return constant(_PERIODS, explained).where(fits, _BLOCK).amin(1).where(is_mosaic & fits.any(1), 1).long()
