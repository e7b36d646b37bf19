"""The network that measures the noise again, from a sample of the picture and what a first solve removed from it."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .noise import BANDS, FEATURES, make_perceptron

CELLS = BANDS**2
# Beside the picture's own features, a block has the cells of what was removed, five of the result, and 8 summaries.
_FEATURES, _WIDTH = FEATURES + CELLS + 5 + 8, 64
_CLIPPING_FEATURES = 11
# The level may vary with the place as cosines of up to this many half waves along each axis.
_WAVES = 3


class NoiseEvidence(NamedTuple):
    """N blocks of B pictures with P planes. The logarithms are of variances over one reference for each picture."""

    features: Tensor
    """(B, P, N, features)"""
    patches: Tensor
    """(B, n, 2, side, side): the pixels of some blocks of the first plane, and what was removed from them."""
    log_levels: Tensor
    """(B, P, N): of the first estimate."""
    log_spectrum: Tensor
    """(B, P, CELLS): of the first estimate."""
    shares: Tensor
    """(B, N, knots): how far each block belongs to each level of the first estimate."""
    places: Tensor
    """(B, N, 2), from 0 to 1."""
    valid: Tensor
    """(B, N)"""


class NoiseCorrection(NamedTuple):
    """What to add to the logarithms of the first estimate's variances, and how far to rely on the sum."""

    curve: Tensor
    """(B, P, knots)"""
    spectrum: Tensor
    """(B, P, CELLS)"""
    by_place: Tensor
    """(B, terms): the coefficients of `evaluate_waves`."""
    harm: Tensor
    """(B,): the logarithm of the result's squared error over the input's exceeds this one time in twenty."""
    texture_odds: Tensor
    """(B,): the log odds that the sum is the scene's own texture, which it would do harm to remove."""
    white_level: Tensor
    """(B, P): if it is, the logarithm of the variance of the white noise beneath it."""


def evaluate_waves(places: Tensor) -> Tensor:
    """(..., terms), at (..., 2) places."""
    orders = torch.arange(_WAVES + 1, dtype=places.dtype, device=places.device)
    down, across = (torch.pi * places[..., None] * orders).cos().unbind(-2)
    return (down[..., :, None] * across[..., None, :]).flatten(-2)[..., 1:]


def map_waves(coefficients: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """The same sum of waves on a whole grid of places."""
    orders = torch.arange(_WAVES + 1, dtype=rows.dtype, device=rows.device)
    down, across = ((torch.pi * places[:, None] * orders).cos() for places in (rows, columns))
    return down @ F.pad(coefficients, (1, 0)).view(_WAVES + 1, -1) @ across.T


def _regress(basis: Tensor, values: Tensor, weights: Tensor, ridge: Tensor) -> Tensor:
    """Weighted ridge regression. `solve_ex` does not wait for the device."""
    weighted = (basis * weights[..., None]).mT
    return torch.linalg.solve_ex(weighted @ basis + ridge.diag_embed(), weighted @ values[..., None])[0][..., 0]


class ClippingBiasNetwork(nn.Module):
    """From (B, C, K, features) at K levels of each channel, to the bias there, in deviations of the noise."""

    def __init__(self) -> None:
        super().__init__()
        self.read = make_perceptron(_CLIPPING_FEATURES, _WIDTH, _WIDTH // 2)
        self.head = nn.Sequential(make_perceptron(5 * _WIDTH // 2, _WIDTH), nn.Linear(_WIDTH, 1))

    def forward(self, features: Tensor) -> Tensor:
        levels = self.read(features)
        neighbours = F.pad(levels, (0, 0, 1, 1))
        # Whether zeros are clipped or are counts of no photons shows only beside the other levels.
        context = [levels.mean(axes, keepdim=True).expand_as(levels) for axes in ((2,), (1, 2))]
        return self.head(torch.cat([levels, neighbours[:, :, :-2], neighbours[:, :, 2:], *context], 3))[..., 0] / 4


class TextureNetwork(nn.Module):
    """Tells noise from a texture that fills the picture. The two may have one spectrum, so it looks at pixels too."""

    def __init__(self) -> None:
        super().__init__()
        width = _WIDTH // 2
        layers = nn.Conv2d(2, width // 2, 4, 2), nn.Conv2d(width // 2, width, 3, 2), nn.Conv2d(width, width, 1)
        self.of_pixels = nn.Sequential(*(part for layer in layers for part in (layer, nn.SiLU())))
        self.of_patch, self.of_block = make_perceptron(width, width, width), make_perceptron(_WIDTH, width, width)
        self.of_plane = make_perceptron(4 * _WIDTH, _WIDTH, width)
        self.of_spectrum = nn.Sequential(make_perceptron(2 * FEATURES, _WIDTH, _WIDTH), nn.Linear(_WIDTH, width))
        self.head = nn.Sequential(make_perceptron(_WIDTH, width), nn.Linear(width, 2))

    def forward(self, evidence: NoiseEvidence, blocks: Tensor, weights: Tensor, summary: Tensor) -> list[Tensor]:
        """The last two fields of `NoiseCorrection`, from what `NoiseCheckNetwork` made of the evidence."""
        patches = self.of_pixels(evidence.patches.flatten(0, 1)).mean((2, 3)).unflatten(0, (len(blocks), -1))
        patches = torch.cat([patches, self.of_patch(patches)], 2).mean(1, keepdim=True).expand(-1, blocks.shape[1], -1)
        blocks, even = self.of_block(blocks), _to_weights(0 * weights, evidence.valid[:, None])
        planes = self.of_plane(torch.cat([_pool(blocks, even), _pool(blocks, weights), summary, patches], 2))
        # Terrain shows in the mean spectrum, which falls as one power of the frequency.
        spectra = [_pool(evidence.features[..., :FEATURES], each) for each in (even, weights)]
        planes = planes + self.of_spectrum(torch.cat(spectra, 2))
        odds, level = self.head(torch.cat([planes, planes.mean(1, keepdim=True).expand_as(planes)], 2)).unbind(2)
        finest = _pool(3 * evidence.features[..., CELLS - 1, None], weights)[..., 0]
        return [odds[:, 0], finest + level]


class NoiseCheckNetwork(nn.Module):
    """Each block proposes a correction and a weight, to which a curve and a smooth field are fitted.

    One network serves every plane of grey and colour pictures.
    """

    def __init__(self) -> None:
        super().__init__()
        self.read, self.of_plane = make_perceptron(_FEATURES, _WIDTH, _WIDTH), nn.Linear(CELLS + 2, _WIDTH)
        self.of_planes, self.of_picture = nn.Linear(2 * _WIDTH, _WIDTH), nn.Linear(2 * _WIDTH, _WIDTH)
        self.attention, self.reread = nn.Linear(_WIDTH, 1), make_perceptron(_WIDTH, _WIDTH, _WIDTH)
        self.block_head = nn.Linear(_WIDTH, 3)
        self.combine = make_perceptron(3 * _WIDTH + 3 * CELLS + 1, 2 * _WIDTH, 2 * _WIDTH)
        self.head = nn.Linear(2 * _WIDTH, CELLS + 6)
        self.place_gate = nn.Sequential(make_perceptron(2 * _WIDTH + 3, 16), nn.Linear(16, 1))
        self.clipping_bias, self.texture = ClippingBiasNetwork(), TextureNetwork()
        for head in (self.head, self.block_head):
            nn.init.zeros_(head.weight)

    def _encode(self, evidence: NoiseEvidence) -> Tensor:
        blocks, valid = self.read(evidence.features), evidence.valid[:, None]
        is_chroma = torch.arange(blocks.shape[1], device=blocks.device).clamp_max(1).to(blocks)[:, None]
        roles = torch.cat([is_chroma, torch.full_like(is_chroma, blocks.shape[1] > 1)], 1).expand(len(blocks), -1, -1)
        blocks = blocks + self.of_planes(torch.cat([blocks[:, :1], blocks.mean(1, keepdim=True)], 3))
        pooled = [_pool(blocks, _to_weights(logits, valid)) for logits in (0 * valid, self.attention(blocks)[..., 0])]
        context = self.of_picture(torch.cat(pooled, 2)) + self.of_plane(
            torch.cat([evidence.log_spectrum / 2, roles], 2)
        )
        return blocks + self.reread(blocks + context[:, :, None])

    def _fit_place(self, evidence: NoiseEvidence, proposed: Tensor, weights: Tensor, summary: Tensor) -> Tensor:
        """From the first plane, beside a curve, so that brightness is not taken for place."""
        waves = evaluate_waves(evidence.places)
        basis = torch.cat([waves, evidence.shares], 2)
        proposed = proposed - (weights * proposed).sum(1, keepdim=True)
        fitted = _regress(basis, proposed, weights, basis.new_full(basis.shape[2:], 0.01))
        by_place = fitted[:, : waves.shape[2]]
        parts = waves @ by_place[..., None], proposed[..., None] - basis @ fitted[..., None]
        sizes = [_pool(part.square(), weights) + 1e-3 for part in parts] + [weights.square().sum(1, keepdim=True)]
        return by_place * 1.3 * self.place_gate(torch.cat([summary, torch.cat(sizes, 1).log() / 2], 1)).sigmoid()

    def forward(self, evidence: NoiseEvidence) -> NoiseCorrection:
        blocks, valid = self._encode(evidence), evidence.valid[:, None]
        proposed, *logits = self.block_head(blocks).unbind(3)
        weights, for_spectrum = (_to_weights(each, valid) for each in logits)
        # The spectra of the picture and of what was removed, in the blocks that show the noise best.
        seen, removed = (
            _pool(3 * evidence.features[..., start : start + CELLS] - evidence.log_levels[..., None], for_spectrum)
            - evidence.log_spectrum
            for start in (0, FEATURES)
        )
        pooled = _pool(blocks, weights)
        parts = [pooled, pooled[:, :1].expand_as(pooled), _pool(blocks, for_spectrum), seen / 2, removed / 2]
        # The more blocks there are, the less likely it is that all of them hold texture.
        count = (valid.sum(2, keepdim=True).clamp(4, 200).log() - 4).expand(-1, blocks.shape[1], -1)
        summary = self.combine(torch.cat([*parts, evidence.log_spectrum / 2, count], 2))
        spectrum, rest = self.head(summary).split([CELLS, 6], 2)
        of_seen, of_removed, ridge, gate, level, harm = rest.split(1, 2)
        gate = (gate + 1).sigmoid()

        # A block proposes a correction to the level that its own residual shows.
        proposed = proposed + 2 * evidence.features[..., -1]
        by_place = self._fit_place(evidence, proposed[:, 0], weights[:, 0], summary[:, 0])
        proposed = proposed - (evaluate_waves(evidence.places) @ by_place[..., None]).mT
        mean, knots = (weights * proposed).sum(2, keepdim=True), evidence.shares.shape[2]
        curve = _regress(
            evidence.shares[:, None], proposed - mean, weights, F.softplus(ridge - 3).expand(-1, -1, knots) + 1e-3
        )
        spectrum = (
            spectrum
            + of_seen * (seen - seen.mean(2, keepdim=True))
            + of_removed * (removed - removed.mean(2, keepdim=True))
        )
        of_texture = self.texture(evidence, blocks.detach(), weights.detach(), summary.detach())
        return NoiseCorrection(gate * (mean + level + curve), gate * spectrum, by_place, harm[:, 0, 0], *of_texture)


def _to_weights(logits: Tensor, valid: Tensor) -> Tensor:
    weights = (6 * torch.tanh(logits / 6)).exp() * valid
    return weights / (weights.sum(-1, keepdim=True) + 1e-9)


def _pool(values: Tensor, weights: Tensor) -> Tensor:
    return (weights[..., None, :] @ values)[..., 0, :]
