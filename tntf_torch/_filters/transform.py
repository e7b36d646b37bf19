"""`FrameletTransform`: the undecimated framelet transform, over fixed or learned filter banks."""

from collections.abc import Sequence
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._checks import check_dims, check_finite, check_images, check_option
from .convolution import Filters, analyse, synthesise
from .taps import NAMED_BANKS, Taps, as_taps

BankName = Literal["dhf", "dct", "haar", "bspline"]
# Taps in float32 are tight to within this.
_TOLERANCE = 1e-5


class FrameletCoefficients(NamedTuple):
    """`low` is (B, C, H, W); `high` holds one (B, C, filters - 1, H, W) tensor per level, finest first."""

    low: Tensor
    high: tuple[Tensor, ...]


def _read_bank(bank: Any, must_be_tight: bool, dims: int) -> Taps:
    if isinstance(bank, str):
        check_option("banks", bank, NAMED_BANKS[dims])
        return as_taps(NAMED_BANKS[dims][bank])
    filters = torch.as_tensor(bank, dtype=torch.float64).detach().cpu()
    if filters.ndim != 1 + dims or len(filters) < 2 or filters.numel() == 0:
        sizes = "h, w" if dims == 2 else "d, h, w"
        raise ValueError(
            f"banks must each have shape (filters >= 2, {sizes}), low-pass first; got {tuple(filters.shape)}"
        )
    check_finite("banks", filters)
    spectra = np.fft.fftn(filters.numpy(), [2 * size for size in filters.shape[1:]], range(1, 1 + dims))
    error = np.abs((np.abs(spectra) ** 2).sum(0) - 1).max()
    if must_be_tight and error >= _TOLERANCE:
        raise ValueError(
            f"banks must each be tight (squared spectra that sum to 1) or trainable; got one that is off by {error:.2g}"
        )
    return as_taps(filters.numpy())


def _sum_taps(taps: Any) -> float:
    return sum(map(_sum_taps, taps)) if isinstance(taps, tuple) else taps


def _tightness_error(filters: Tensor) -> Tensor:
    """At least the greatest distance from 1 of the summed squared spectra, less a few times `_TOLERANCE`."""
    sizes = filters.shape[1:]
    padded = F.pad(filters, [size - 1 for size in sizes[::-1] for _ in range(2)])
    # The autocorrelations sum to a unit impulse if the bank is tight. Not by conv2d, which a GPU may round to TF32.
    lags = [
        (padded[:, *(slice(start, start + size) for start, size in zip(lag, sizes, strict=True))] * filters).sum()
        for lag in product(*(range(2 * size - 1) for size in sizes))
    ]
    lags[len(lags) // 2] = lags[len(lags) // 2] - 1
    # A smooth absolute value, since learning starts from a tight bank, where all of them are zero.
    return ((torch.stack(lags).square() + _TOLERANCE**2).sqrt() - _TOLERANCE).sum()


class FrameletTransform(nn.Module):
    """The undecimated, non-stationary framelet transform, with periodic borders.

    Each level is a depthwise `conv2d` of the previous level's low-pass image. `synthesis` is the matching
    `conv_transpose2d`: always the adjoint, and the inverse as long as the banks are tight.

    Args:
        banks: one filter bank per level, finest first: "dhf" (directional Haar, 7 filters), "dct" (9), "haar" (4),
            "bspline" (9), or a (filters, h, w) array whose first filter is the low-pass. Gradients reach a bank that
            requires them, such as an `nn.Parameter`. Any other must be tight, unless `trainable`.
        dilated: dilate level j by 2**j, as in the paper's general transform.
        trainable: make every bank a parameter: `bank0`, `bank1` and so on. High-pass filters that start with a mean
            of zero keep it. Learned banks need not stay tight, since `TNTF` shortens its step by `tightness_error`.
        dims: 3 takes (B, C, D, H, W) volumes, by `conv3d`. The named banks then have 29, 27, 8 and 27 filters.

    Examples:
        >>> transform = FrameletTransform(("dhf", "dct"))
        >>> x = torch.rand(2, 3, 16, 16)
        >>> [bands.shape[2] for bands in transform(x).high]
        [6, 8]
        >>> torch.allclose(transform.synthesis(transform(x)), x, atol=1e-5)
        True
    """

    dims = 2

    def __init__(
        self,
        banks: Sequence[BankName | Tensor | np.ndarray] = ("dhf", "dct"),
        *,
        dilated: bool = False,
        trainable: bool = False,
        dims: int = 2,
    ) -> None:
        super().__init__()
        if isinstance(banks, str) or len(banks) == 0:
            raise ValueError(f"banks must be a non-empty sequence such as ('dhf', 'dct'); got {banks!r}")
        self._levels: list[tuple[Taps, int]] = []  # The first taps of each level, and its dilation.
        check_dims(dims)
        self._trainable, self.dims = trainable, dims
        for level, bank in enumerate(banks):
            is_parameter = isinstance(bank, nn.Parameter)
            is_computed = isinstance(bank, Tensor) and bank.requires_grad and not is_parameter
            taps = _read_bank(bank, must_be_tight=not (trainable or is_parameter or is_computed), dims=dims)
            self._levels.append((taps, 2**level if dilated else 1))
            if isinstance(bank, Tensor) and is_computed:
                self.register_buffer(f"bank{level}", bank, persistent=False)
            elif is_parameter or trainable:
                setattr(self, f"bank{level}", bank if is_parameter else nn.Parameter(torch.tensor(taps)))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        # Up to release 0.2.0, a bank that was given as a parameter was not stored.
        for name, bank in self.named_parameters(recurse=False):
            if not self._trainable:
                state_dict.setdefault(prefix + name, bank.detach())
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _banks(self) -> list[Filters]:
        banks: list[Filters] = []
        for level, (taps, _) in enumerate(self._levels):
            bank = getattr(self, f"bank{level}", None)
            # A high-pass filter with a mean would measure the brightness, which dwarfs the detail.
            if bank is not None and all(abs(_sum_taps(high)) < _TOLERANCE for high in taps[1:]):
                bank = torch.cat([bank[:1], bank[1:] - bank[1:].mean(tuple(range(1, bank.ndim)), keepdim=True)])
            banks.append(taps if bank is None else bank)
        return banks

    def filters(self) -> list[Tensor]:
        """The (filters, h, w) bank of each level, as it is applied."""
        return [bank if isinstance(bank, Tensor) else torch.tensor(bank) for bank in self._banks()]

    def tightness_error(self) -> Tensor:
        """A bound e with ‖analysis(x)‖² ≤ (1 + e) ‖x‖², which is 0 for tight banks.

        Add a multiple of it to your loss to keep learned banks tight.
        """
        bounds = [1 + _tightness_error(bank) for bank in self._banks() if isinstance(bank, Tensor)]
        return torch.stack(bounds).prod() - 1 if bounds else torch.zeros(())

    def analysis(self, x: Tensor) -> FrameletCoefficients:
        """Decompose (B, C, H, W) images."""
        check_images("x", x, dims=self.dims)
        return self._decompose(x)

    def _decompose(self, x: Tensor) -> FrameletCoefficients:
        high = []
        for bank, (_, dilation) in zip(self._banks(), self._levels, strict=True):
            bands = analyse(x, bank, dilation)
            x = bands[:, :, 0]
            high.append(bands[:, :, 1:])
        return FrameletCoefficients(x, tuple(high))

    def synthesis(self, coefficients: FrameletCoefficients) -> Tensor:
        """Rebuild the images from their coefficients."""
        x, high = coefficients
        expected = [(*x.shape[:2], len(taps) - 1, *x.shape[2:]) for taps, _ in self._levels]
        if [tuple(bands.shape) for bands in high] != expected:
            raise ValueError(f"coefficients.high must have shapes {expected}; got {[tuple(b.shape) for b in high]}")
        for bank, (_, dilation), bands in reversed(list(zip(self._banks(), self._levels, high, strict=True))):
            x = synthesise(torch.cat([x[:, :, None], bands], 2), bank, dilation)
        return x

    def forward(self, x: Tensor) -> FrameletCoefficients:
        return self.analysis(x)
