"""The filter banks and the undecimated framelet transform: the only place that defines the taps."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ._checks import check_images, check_option
from ._tensors.constants import constant
from ._tensors.internals import convolve_without_tf32
from ._tensors.padding import unwrap, wrap

DHF = 0.25 * (
    np.array(
        [
            [[1, 1], [1, 1]],
            [[1, 0], [0, -1]],
            [[0, -1], [1, 0]],
            [[1, -1], [0, 0]],
            [[1, 0], [-1, 0]],
            [[0, 0], [1, -1]],
            [[0, 1], [0, -1]],
        ]
    )
)
_DCT_ROWS = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]]) / np.sqrt(3)
DCT = np.array([np.outer(down, across) for down in _DCT_ROWS for across in _DCT_ROWS])

# Both levels as one bank on the pixels (i-1..i+2, j-1..j+2). The DHF low-pass is separable, so each
# second-level filter is an outer product of two of these rows.
SMOOTHED_DCT_ROWS = np.array([np.convolve(row, DHF[0].sum(0)) for row in _DCT_ROWS])
PENALISED_DHF = np.pad(DHF[1:5], ((0, 0), (1, 1), (1, 1)))
DIRECT_DCT = np.pad(DCT[1:], ((0, 0), (0, 1), (0, 1)))
SMOOTHED_DCT = np.array([np.outer(down, across) for down in SMOOTHED_DCT_ROWS for across in SMOOTHED_DCT_ROWS])[1:]
MERGED = np.concatenate([PENALISED_DHF, SMOOTHED_DCT])
DIFFERENCES = np.array([[[-1.0, 1], [0, 0]], [[-1, 0], [1, 0]]])

Taps = tuple[Any, ...]


def as_taps(filters: np.ndarray) -> Taps:
    """Nested tuples: hashable, and out of reach of a module's `.half()` or `.float()`."""
    return tuple(as_taps(part) if part.ndim else float(part) for part in filters)


class _ExactConvolution(torch.autograd.Function):
    """A convolution with fixed taps that ignores cuDNN's global TF32 and determinism flags.

    Stock autograd reads those flags when the backward pass runs, so a context manager cannot help.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, weight: Tensor, dilation: int, groups: int, transposed: bool) -> Tensor:
        return convolve_without_tf32(x, weight, dilation, groups, transposed)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[1])
        ctx.save_for_forward(inputs[1])
        ctx.dilation, ctx.groups, ctx.transposed = inputs[2:]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        back = exact_convolution(grad, ctx.saved_tensors[0], ctx.dilation, ctx.groups, not ctx.transposed)
        return back, None, None, None, None


class _ExactConvolutionBothModes(_ExactConvolution):
    """With a forward-mode rule, which `torch.compile` would refuse."""

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return convolve_without_tf32(tangent, ctx.saved_tensors[0], ctx.dilation, ctx.groups, ctx.transposed)


def exact_convolution(x: Tensor, weight: Tensor, dilation: int, groups: int, transposed: bool) -> Tensor:
    function = _ExactConvolution if torch.compiler.is_compiling() else _ExactConvolutionBothModes
    return function.apply(x, weight, dilation, groups, transposed)


def _convolve(x: Tensor, weight: Tensor, dilation: int, groups: int, transposed: bool) -> Tensor:
    if x.is_cuda:
        return exact_convolution(x, weight, dilation, groups, transposed)
    return (F.conv_transpose2d if transposed else F.conv2d)(x, weight, dilation=dilation, groups=groups)


def _reach(size: int, dilation: int) -> tuple[int, int]:
    return (size - 1) // 2 * dilation, size // 2 * dilation


def analyse(x: Tensor, taps: Taps, dilation: int = 1) -> Tensor:
    """Correlate every plane with every filter, periodically: (B, C, H, W) to (B, C, filters, H, W)."""
    # Channels-last subbands make both directions several times faster on the CPU.
    weight = constant(taps, x)[..., None].permute(0, 3, 1, 2)
    planes = x.flatten(0, 1)[:, None]
    for dim in (-2, -1):
        planes = wrap(planes, dim, *_reach(weight.shape[dim], dilation))
    return _convolve(planes, weight, dilation, 1, False).unflatten(0, x.shape[:2])


def synthesise(bands: Tensor, taps: Taps, dilation: int = 1) -> Tensor:
    """The adjoint of `analyse`."""
    weight = constant(taps, bands)[:, None]
    planes = _convolve(bands.flatten(0, 1), weight, dilation, len(taps), True).sum(1)
    for dim in (-2, -1):
        planes = unwrap(planes, dim, *_reach(weight.shape[dim], dilation))
    return planes.unflatten(0, bands.shape[:2])


class FrameletCoefficients(NamedTuple):
    """`low` is (B, C, H, W); `high` holds one (B, C, filters - 1, H, W) tensor per level, finest first."""

    low: Tensor
    high: tuple[Tensor, ...]


def _tight_bank(bank: Any) -> Taps:
    if isinstance(bank, str):
        check_option("banks", bank, ("dhf", "dct"))
        return as_taps(DHF if bank == "dhf" else DCT)
    filters = torch.as_tensor(bank, dtype=torch.float64).detach().cpu().numpy()
    if filters.ndim != 3 or len(filters) < 2 or filters.size == 0:
        raise ValueError(f"banks must each have shape (filters >= 2, h, w), low-pass first; got {filters.shape}")
    spectra = np.fft.fft2(filters, s=(2 * filters.shape[1], 2 * filters.shape[2]))
    error = np.abs((np.abs(spectra) ** 2).sum(0) - 1).max()
    if not error < 1e-5:
        raise ValueError(
            f"banks must each be tight (squared spectra that sum to 1); got one that is off by {error:.2g}"
        )
    return as_taps(filters)


class FrameletTransform(nn.Module):
    """The undecimated, non-stationary tight framelet transform, with periodic borders.

    Each level is a fixed depthwise `conv2d` of the previous level's low-pass image, and `synthesis`
    is the matching `conv_transpose2d`: both the adjoint and the inverse.

    Args:
        banks: one filter bank per level, finest first: "dhf" (directional Haar, 7 filters), "dct"
            (9 filters), or a (filters, h, w) array whose first filter is the low-pass.
        dilated: dilate level j by 2**j, as in the paper's general transform.

    Examples:
        >>> transform = FrameletTransform(("dhf", "dct"))
        >>> x = torch.rand(2, 3, 16, 16)
        >>> [bands.shape[2] for bands in transform(x).high]
        [6, 8]
        >>> torch.allclose(transform.synthesis(transform(x)), x, atol=1e-5)
        True
    """

    def __init__(
        self, banks: Sequence[Literal["dhf", "dct"] | Tensor | np.ndarray] = ("dhf", "dct"), *, dilated: bool = False
    ) -> None:
        super().__init__()
        if isinstance(banks, str) or len(banks) == 0:
            raise ValueError(f"banks must be a non-empty sequence such as ('dhf', 'dct'); got {banks!r}")
        self._levels = [(_tight_bank(bank), 2**level if dilated else 1) for level, bank in enumerate(banks)]

    def analysis(self, x: Tensor) -> FrameletCoefficients:
        """Decompose (B, C, H, W) images."""
        check_images("x", x)
        high = []
        for taps, dilation in self._levels:
            bands = analyse(x, taps, dilation)
            x = bands[:, :, 0]
            high.append(bands[:, :, 1:])
        return FrameletCoefficients(x, tuple(high))

    def synthesis(self, coefficients: FrameletCoefficients) -> Tensor:
        """Rebuild the images from their coefficients."""
        x, high = coefficients
        expected = [(*x.shape[:2], len(taps) - 1, *x.shape[2:]) for taps, _ in self._levels]
        if [tuple(bands.shape) for bands in high] != expected:
            raise ValueError(f"coefficients.high must have shapes {expected}; got {[tuple(b.shape) for b in high]}")
        for (taps, dilation), bands in zip(reversed(self._levels), reversed(high), strict=True):
            x = synthesise(torch.cat([x[:, :, None], bands], 2), taps, dilation)
        return x

    def forward(self, x: Tensor) -> FrameletCoefficients:
        return self.analysis(x)
