"""The networks inside `LearnedTNTF`: one plans the stages, the other looks at the image."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._model.blur import power, spectrum
from .._model.grid import STRIDE
from .._model.operators import Eigenvalues
from .._tensors.constants import constant
from .._tensors.internals import convolve_without_tf32, is_tracing, is_transformed
from .._tensors.modes import needs_grad
from .._tensors.padding import wrap

GROUPS = 10
_SPECTRUM_LEVELS = (1e-1, 1e-2, 1e-3, 1e-4)
# The planner reads log(σ / typical) and log ‖k‖₂, within the ranges that training covers.
_TYPICAL_SIGMA, _NOISE_RANGE, _LEAST_LOG_NORM = 0.02, 2.6, -4
FAINTEST_TRAINED = 0.0015
# A threshold for a network's output of zero: about a noise level's worth in a subband.
_UNIT_THRESHOLD = 0.15
# Keeps a threshold finite, whatever an untrained network gives.
_MOST_LOG_THRESHOLD = 8


class Plan(NamedTuple):
    """For each stage, and a last data step: (B, C, 1, 1) values for a blur of gain 1, and (B · C, n) codes."""

    gamma: tuple[Tensor, ...]
    delta: tuple[Tensor, ...]
    scale: tuple[Tensor, ...]
    """About the size of the noise that the stage must remove."""
    code: tuple[Tensor, ...]


class Passage(NamedTuple):
    """How much of an image a degradation of gain 1 lets through, as (B, C, n)."""

    shares: Tensor
    """Of the frequencies whose power is above each of a few levels."""
    mean_power: Tensor

    @staticmethod
    def of_kernel(kernel: Tensor) -> "Passage":
        shares = _above_levels(power(spectrum(kernel, (64, 64)))[..., None]).mean((2, 3))
        return Passage(shares, kernel.square().sum((2, 3))[..., None])

    @staticmethod
    def of_operator(eigenvalues: Eigenvalues) -> "Passage":
        return Passage(eigenvalues.mean_of(_above_levels), eigenvalues.mean_of(lambda x: x).clamp_min(1e-6))


def _above_levels(passed: Tensor) -> Tensor:
    return passed / (passed + constant(_SPECTRUM_LEVELS, passed))


class Planner(nn.Module):
    """Step sizes for every stage, from σ, the kernel's spectrum and the kind of plane."""

    def __init__(self, stages: int, code_size: int, facts: int = 2) -> None:
        super().__init__()
        self.stages = stages
        self.body = nn.Sequential(
            nn.Linear(2 + len(_SPECTRUM_LEVELS) + facts, 48), nn.SiLU(), nn.Linear(48, 32), nn.SiLU()
        )
        self.head = nn.Linear(32, (stages + 1) * (3 + code_size))
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)

    def forward(self, sigma: Tensor, passage: Passage, facts: Tensor) -> Plan:
        """`facts` is (B, C, n): whether each plane is luma, whether it is chroma, and what else a design reads."""
        shares, log_norm = passage.shares, (0.5 * passage.mean_power.log()).clamp(_LEAST_LOG_NORM, 0)
        noise = (sigma[..., 0] / _TYPICAL_SIGMA).log().clamp(-_NOISE_RANGE, _NOISE_RANGE)
        # Each is shifted and scaled to lie about zero, with a spread of about one.
        summary = [noise / 1.5, log_norm + 1.5, 3 * shares - 1.5, facts]
        planned = self.head(self.body(torch.cat([part.expand(*facts.shape[:2], -1) for part in summary], 2)))
        planned = planned.unflatten(2, (self.stages + 1, -1))
        # The head corrects a rule of thumb, which stored weights rely on: γ is 1 with no blur, and grows with
        # the blur's width, more so in weak noise. γ δ starts at 0.88, and a longer step lets more noise in.
        gamma = (planned[..., 0] - log_norm + 0.7 * (1.6 - noise) * (1 - log_norm.exp())).exp()
        delta = torch.sigmoid(planned[..., 1] + 2) / gamma
        scale = sigma[..., 0] * (planned[..., 2].exp() * (0.5 + 0.25 * gamma).sqrt())
        steps = [value[..., None, None].movedim(2, 0).contiguous().unbind() for value in (gamma, delta, scale)]
        return Plan(*steps, planned[..., 3:].flatten(0, 1).unbind(1))  # type: ignore[call-arg, arg-type]


class Proposal(NamedTuple):
    """In units of the stage's scale: (N, 10, h, w) logarithms of thresholds, and an (N, H, W) correction."""

    logarithms: Tensor
    correction: Tensor | None
    memory: Tensor | None


def _may_overwrite(*tensors: Tensor) -> bool:
    """On the CPU, a fresh tensor for each small operation costs about as much as the operation."""
    return not (needs_grad(*tensors) or is_transformed() or is_tracing())


def add_into(spent: Tensor, x: Tensor, factor: Tensor | None = None) -> Tensor:
    """spent + factor · x, which may take `spent`'s place."""
    if factor is None:
        return spent.add_(x) if _may_overwrite(spent, x) else spent + x
    return spent.addcmul_(x, factor) if _may_overwrite(spent, x, factor) else torch.addcmul(spent, x, factor)


def compress(spent: Tensor, code: Tensor, deviation: Tensor | None) -> Tensor:
    """Features in units of the local noise. Edges may be hundreds of times that; this grows like their square root."""
    if deviation is not None:
        spent = spent.div_(deviation) if _may_overwrite(spent, deviation) else spent / deviation
    squares = torch.addcmul(spent.new_ones(()), spent, spent, value=0.25)
    if _may_overwrite(spent, code):
        return torch.addcmul(code, spent, squares.rsqrt_().sqrt_(), out=spent)
    return torch.addcmul(code, spent, squares.rsqrt().sqrt())


def first_convolution(views: Tensor, weight: Tensor) -> Tensor:
    """With a stride of 2. It reads faint noise on a bright image, which a GPU would round away in TF32."""
    if views.is_cuda and not is_tracing():
        return convolve_without_tf32(views, weight, dilation=1, groups=1, transposed=False, stride=2)
    return F.conv2d(views, weight, stride=2)


class Residual(nn.Module):
    def __init__(self, width: int, inner: int | None = None) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, inner or width, 3, padding=1)
        self.second = nn.Conv2d(inner or width, width, 3, padding=1)
        with torch.no_grad():
            self.second.weight *= 0.3

    def forward(self, x: Tensor) -> Tensor:
        return add_into(self.second(F.relu(self.first(x), inplace=True)), x)


_Residual = Residual  # The name that layers pickled whole ask for.


class ThresholdNetwork(nn.Module):
    """A two-level U-Net at half and quarter resolution, which remembers its features between stages.

    It sees the image only through filters of zero mean and in units of the noise, so it does not
    depend on the brightness.
    """

    def __init__(self, width: int, depth: int) -> None:
        super().__init__()
        self.code_size = width
        self.stem = nn.Conv2d(3, width, 6, stride=2, bias=False)
        self.recall, self.guide = nn.Conv2d(width, width, 1), nn.Conv2d(width, width, 1, bias=False)
        self.before, self.after = nn.Conv2d(width, width, 3, padding=1), Residual(width)
        self.down, self.up = nn.Conv2d(width, 2 * width, 2, stride=2), nn.ConvTranspose2d(2 * width, width, 2, stride=2)
        self.coarse = nn.Sequential(*[Residual(2 * width) for _ in range(depth)])
        self.head = nn.Conv2d(width, GROUPS + 4, 3, padding=1)
        with torch.no_grad():
            self.stem.weight *= 2
            self.head.weight *= 0.1

    def forward(
        self, views: Tensor, code: Tensor, memory: Tensor | None, luma_chroma: bool, deviation: Tensor | None = None
    ) -> Proposal:
        """`views` is (N, H, W, 3): the image, and how the data and the regulariser last moved it.

        `deviation` is from `halved`. Features are divided by it, so the rest sees noise of one level.
        """
        height, width = views.shape[1:3]
        views = wrap(wrap(views, 1, 2, 2 + -height % STRIDE), 2, 2, 2 + -width % STRIDE).permute(0, 3, 1, 2)
        x = first_convolution(views, self.stem.weight - self.stem.weight.mean((2, 3), keepdim=True))
        x = compress(x, code[..., None, None], deviation)
        if memory is not None:
            x = add_into(x, self.recall(memory))
        x = add_into(F.relu(self.before(F.relu(x)), inplace=True), x)
        if luma_chroma:
            triples = x.permute(0, 2, 3, 1).unflatten(0, (-1, 3))
            guide = self.guide(x[::3]).permute(0, 2, 3, 1)[:, None]
            if _may_overwrite(x, guide):
                triples[:, 1:].add_(guide)
            else:
                x = torch.cat([triples[:, :1], triples[:, 1:] + guide], 1).flatten(0, 1).permute(0, 3, 1, 2)
        x = self.after(add_into(self.up(self.coarse(F.relu(self.down(x), inplace=True))), x))
        logarithms, correction = self.head(x).split([GROUPS, 4], 1)
        if deviation is not None:
            logarithms, correction = logarithms + deviation.log(), correction * deviation
        logarithms = logarithms[..., : (height + 1) // 2, : (width + 1) // 2]
        return Proposal(logarithms, 0.5 * F.pixel_shuffle(correction, 2)[:, 0, :height, :width], x)


def halved(planes: Tensor) -> Tensor:
    """(B, C, H, W) as (B · C, 1, h, w), at the resolution of the network's features."""
    for dim in (-2, -1):
        planes = wrap(planes, dim, 0, -planes.shape[dim] % STRIDE)
    return F.avg_pool2d(planes.flatten(0, 1)[:, None], 2)


def thresholds(logarithms: Tensor, unit: Tensor) -> Tensor:
    """(B, C, 10, h, w) weights from a network's (B · C, 10, h, w) output."""
    # Built row by row, which is how the fused kernels store weights.
    rows = logarithms.transpose(1, 2).contiguous().clamp_max(_MOST_LOG_THRESHOLD).exp_()
    factor = _UNIT_THRESHOLD * unit.flatten(0, 1)[..., None]
    rows = rows.mul_(factor) if _may_overwrite(rows, factor) else rows * factor
    return rows.transpose(1, 2).unflatten(0, unit.shape[:2])
