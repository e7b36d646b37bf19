"""The built-in regularisers, each a weighted sum of the Euclidean norms of groups of filter outputs."""

from typing import Literal, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._checks import check_option
from .._filters.groups import (
    PAPER_BANK,
    TINY,
    VOLUME_BANK,
    FilterBank,
    Subbands,
    channels_last_zeros,
    group_norms,
    project_groups,
)
from .._filters.taps import DCT, DHF, DIFFERENCES, DIRECT_DCT, NAMED_BANKS, PENALISED_DHF, VOLUME_DIFFERENCES, as_taps
from .._filters.transform import FrameletCoefficients, FrameletTransform
from .._tensors.constants import constant
from .regularizer import PAIR_ENERGY, PAIRS, Regularizer, WeightRule

RegularizerName = Literal["tntf", "dct", "dhf+dct", "dhf", "tv", "tv-anisotropic", "tgv"]
_DHF_TAPS = as_taps(DHF)
_PAPER_LEVELS = [(_DHF_TAPS, 1), (as_taps(DCT), 1)]
# The paper's second level has this many bands, and takes each to have this share of white noise's power.
_DCT_BANDS, _DCT_ENERGY = 8, 1 / 36


class GroupNorm(Regularizer):
    """Its groups are as in `_filters/groups.py`. Their projection is direct, and needs no Moreau identity."""

    pairs: int
    groups: int
    adaptive = True
    _mixes_channels = False

    def penalty(self, coefficients: Tensor) -> Tensor:
        return group_norms(coefficients, self.pairs)

    def prox(self, coefficients: Tensor, threshold: Tensor) -> Tensor:
        return coefficients - self._project(coefficients, threshold)

    def _project(self, t: Tensor, weights: Tensor) -> Tensor:
        return project_groups(t, weights, self.pairs)

    def _zero_subbands(self, image: Tensor) -> Tensor:
        return channels_last_zeros(image, self.groups + self.pairs)

    def _default_lam_factor(self, squared_norm: float | Tensor) -> float:
        return 1.0

    def _bind(self, like: Tensor) -> tuple[Subbands, float | Tensor]:
        assert self.squared_norm is not None
        return _GroupSubbands(self), self.squared_norm


class _GroupSubbands(NamedTuple):
    norm: GroupNorm

    def analyse(self, x: Tensor) -> Tensor:
        return self.norm.analyse(x)

    def adjoint(self, s: Tensor) -> Tensor:
        return self.norm.adjoint(s)

    def penalty(self, t: Tensor) -> Tensor:
        return self.norm.penalty(t)

    def project(self, t: Tensor, weights: Tensor, delta: Tensor) -> Tensor:
        return self.norm._project(t, weights)

    def zero_subbands(self, image: Tensor) -> Tensor:
        return self.norm._zero_subbands(image)

    def zero_weights(self, image: Tensor) -> Tensor:
        return channels_last_zeros(image, self.norm.groups)


class FilterBankNorm(GroupNorm):
    """For one bank of fixed filters. Its pairs are weighted as the paper's DHF is, and the rest as its DCT."""

    def __init__(
        self,
        bank: FilterBank,
        squared_norm: float = 1.0,
        *,
        fixed_weights: tuple[float, ...] = (),
        suits_inpainting: bool = False,
    ) -> None:
        super().__init__()
        self.bank, self.pairs, self.groups, self.squared_norm = bank, bank.pairs, bank.groups, squared_norm
        self.adaptive, self._relative_weights = not fixed_weights, fixed_weights
        self._suits_inpainting = suits_inpainting

    def analyse(self, u: Tensor) -> Tensor:
        return self.bank.analyse(u)

    def adjoint(self, coefficients: Tensor) -> Tensor:
        return self.bank.adjoint(coefficients)

    def _bind(self, like: Tensor) -> tuple[Subbands, float | Tensor]:
        """The bank itself, by which a back end knows whether it has fused kernels for it."""
        return self.bank, super()._bind(like)[1]

    def _spread_rules(self, finest: WeightRule, coarser: WeightRule, like: Tensor) -> Tensor:
        paired, single = (torch.cat(torch.broadcast_tensors(*rule), -1) for rule in (finest, coarser))
        return torch.cat([paired] * self.pairs + [single] * (self.groups - self.pairs), 2)


class VolumeNorm(FilterBankNorm):
    """For volumes. The first `finest` bands share the gain of the paper's DHF, and the rest that of its DCT."""

    def __init__(self, bank: FilterBank, finest: int) -> None:
        super().__init__(bank)
        self.finest = finest

    def _spread_rules(self, finest: WeightRule, coarser: WeightRule, like: Tensor) -> Tensor:
        energies = constant(self.bank.taps, like).square().flatten(1).sum(1)
        first, rest = energies[: self.finest], energies[self.finest :]
        rules = (
            finest.for_groups(PAIRS * first / first.sum(), first / PAIR_ENERGY),
            coarser.for_groups(_DCT_BANDS * rest / rest.sum(), rest / _DCT_ENERGY),
        )
        return torch.cat(rules, 2)


class FrameletNorm(GroupNorm):
    """For any `FrameletTransform`. A DHF level has the paper's two pairs, and any other a group for each band."""

    def __init__(self, transform: FrameletTransform) -> None:
        super().__init__()
        self.transform = transform
        levels = [(level, taps) for level, (taps, _) in enumerate(transform._levels)]
        self.paired = [level for level, taps in levels if taps == _DHF_TAPS]
        # The levels with pairs come first, each with the number of its bands that are penalised.
        self.layout = [(level, 2 * PAIRS) for level in self.paired]
        self.layout += [(level, len(taps) - 1) for level, taps in levels if level not in self.paired]
        self.pairs = PAIRS * len(self.paired)
        self.groups = sum(count for _, count in self.layout) - self.pairs

    def analyse(self, u: Tensor) -> Tensor:
        high = self.transform._decompose(u).high
        return torch.cat([high[level][:, :, :count] for level, count in self.layout], 2)

    def adjoint(self, coefficients: Tensor) -> Tensor:
        parts = coefficients.split([count for _, count in self.layout], 2)
        by_level = {level: part for (level, _), part in zip(self.layout, parts, strict=True)}
        high = [
            F.pad(by_level[level], (*(0, 0) * self.transform.dims, 0, len(taps) - 1 - by_level[level].shape[2]))
            for level, (taps, _) in enumerate(self.transform._levels)
        ]
        return self.transform.synthesis(FrameletCoefficients(torch.zeros_like(coefficients[:, :, 0]), tuple(high)))

    def _bind(self, like: Tensor) -> tuple[Subbands, float | Tensor]:
        is_learned = any(isinstance(bank, Tensor) for bank in self.transform._banks())
        return _GroupSubbands(self), 1 + self.transform.tightness_error().to(like) if is_learned else 1.0

    def _spread_rules(self, finest: WeightRule, coarser: WeightRule, like: Tensor) -> Tensor:
        """The groups of a level share its gain by their energy, as the paper's do, and each level down has less."""
        rules, low_energy = {}, like.new_ones(())
        for level, bank in enumerate(self.transform._banks()):
            filters = bank.to(like) if isinstance(bank, Tensor) else constant(bank, like)
            energies = low_energy * filters.square().flatten(1).sum(1) + TINY
            low_energy, high = energies[0], energies[1:]
            high = high[: 2 * PAIRS].view(PAIRS, 2).sum(1) if level in self.paired else high
            if level == 0:
                rules[level] = finest.for_groups(PAIRS * high / high.sum(), high / PAIR_ENERGY)
            else:
                total = _DCT_BANDS / 4 ** (level - 1)
                rules[level] = coarser.for_groups(total * high / high.sum(), high / _DCT_ENERGY)
        return torch.cat([rules[level] for level, _ in self.layout], 2)


class SecondOrderTV(GroupNorm):
    """TGV's operator (u, p) ↦ (∇u − p, E p). The field p follows the image as 2 C more channels."""

    groups, squared_norm, adaptive = 2, 12.0, False
    _relative_weights, _auxiliary_fields = (1.0, 2.0), 2

    def _zero_subbands(self, image: Tensor) -> Tensor:
        return image.new_zeros(*image.shape[:2], 5, *image.shape[2:])

    def analyse(self, u: Tensor) -> Tensor:
        u, across, down = u.chunk(3, 1)
        shear = (_backward(across, -2) + _backward(down, -1)) / 2**0.5
        first_order = _forward(u, -1) - across, _forward(u, -2) - down
        return torch.stack([*first_order, _backward(across, -1), _backward(down, -2), shear], 2)

    def adjoint(self, coefficients: Tensor) -> Tensor:
        across, down, stretch_across, stretch_down, shear = coefficients.unbind(2)
        shear = shear / 2**0.5
        parts = (
            _backward(across, -1) + _backward(down, -2),
            across + _forward(stretch_across, -1) + _forward(shear, -2),
            down + _forward(stretch_down, -2) + _forward(shear, -1),
        )
        return -torch.cat(parts, 1)

    def penalty(self, coefficients: Tensor) -> Tensor:
        return torch.cat([group.norm(dim=2, keepdim=True) for group in coefficients.split([2, 3], 2)], 2)

    def _project(self, t: Tensor, weights: Tensor) -> Tensor:
        projected = []
        for group, radius in zip(t.split([2, 3], 2), weights.split(1, 2), strict=True):
            squared = group.square().sum(2, keepdim=True)
            projected.append(group * torch.where(squared >= radius**2, radius * squared.clamp_min(TINY).rsqrt(), 1))
        return torch.cat(projected, 2)


def _forward(x: Tensor, dim: int) -> Tensor:
    return x.roll(-1, dim) - x


def _backward(x: Tensor, dim: int) -> Tensor:
    return x - x.roll(1, dim)


def _bank(filters: np.ndarray, pairs: int) -> FilterBank:
    return FilterBank(as_taps(filters), pairs)


NAMED_REGULARIZERS: dict[str, GroupNorm] = {
    "tntf": FilterBankNorm(PAPER_BANK),
    "dct": FilterBankNorm(_bank(DIRECT_DCT, 0), suits_inpainting=True),
    "dhf+dct": FilterBankNorm(_bank(np.concatenate([PENALISED_DHF, DIRECT_DCT]), 2), 2.0, suits_inpainting=True),
    "dhf": FilterBankNorm(_bank(PENALISED_DHF, 2)),
    "tv": FilterBankNorm(_bank(DIFFERENCES, 1), 8.0, fixed_weights=(1.0,)),
    "tv-anisotropic": FilterBankNorm(_bank(DIFFERENCES, 0), 8.0, fixed_weights=(1.0, 1.0)),
    "tgv": SecondOrderTV(),
}
_NAMED_FOR_VOLUMES: dict[str, GroupNorm] = {
    "tntf": VolumeNorm(VOLUME_BANK, len(VOLUME_DIFFERENCES)),
    "dct": VolumeNorm(_bank(NAMED_BANKS[3]["dct"][1:], 0), 0),
    "tv-anisotropic": FilterBankNorm(_bank(VOLUME_DIFFERENCES, 0), 12.0, fixed_weights=(1.0,) * 3),
}
_NAMED_BY_DIMS = {2: NAMED_REGULARIZERS, 3: _NAMED_FOR_VOLUMES}


def simplify_regularizer(given: object, dims: int = 2) -> str | Regularizer:
    """Check a `regularizer` argument. The paper's own transform comes back by its name, which has fused kernels."""
    if isinstance(given, FrameletTransform):
        if given.dims != dims:
            raise ValueError(f"regularizer must be a transform with dims={dims}; got one with dims={given.dims}")
        is_papers = given._levels == _PAPER_LEVELS and not any(isinstance(bank, Tensor) for bank in given._banks())
        return "tntf" if is_papers else FrameletNorm(given)
    if isinstance(given, Regularizer):
        given._check()
        return given
    if not isinstance(given, str):
        raise TypeError(f"regularizer must be a name, a FrameletTransform or a Regularizer; got {given!r:.60}")
    check_option("regularizer", given, _NAMED_BY_DIMS[dims])
    return given


def find_regularizer(given: str | Regularizer, dims: int = 2) -> Regularizer:
    return _NAMED_BY_DIMS[dims][given] if isinstance(given, str) else given
