"""The operations of a joint stage, in plain torch. They are the definition, which those in `fused/` must match."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from .._physics.grid import STRIDE
from .._tensors.constants import constant
from .._tensors.padding import wrap
from .blocks import GROUPS, Residual, add_into, compress, first_convolution, to_thresholds

VIEWS, SUBPIXELS = 2, 4
# The correction for an output of 1, in units of the stage's scale.
CORRECTION_GAIN = 0.5


class StageContext(NamedTuple):
    """What stays the same for all stages of one solve. A group is luma and chroma, or one plane by itself."""

    planes: int
    """In a group: 3 or 1."""
    relative_sigma: Tensor | None
    """(groups, planes, h, w): the local noise over σ, at half resolution."""
    common_sigma: Tensor | None
    """Its geometric mean over the planes."""
    correction_scale: Tensor | None
    """Like `relative_sigma`: the factor on the correction."""
    offset: tuple[int, int]
    """The quarter-resolution pixels, down and across, that align the coarsest ones with the picture's corner."""


class Reading(NamedTuple):
    """What a stage reads: the (B, C, H, W) image after and before the data step, in units of the (B, C, 1, 1) scale."""

    u: Tensor
    v: Tensor
    scale: Tensor
    code: Tensor
    """(groups, width), from the planner."""


class Stem(NamedTuple):
    """The parameters that a stage reads with."""

    weight: Tensor
    retention: Tensor
    limit: float
    dtype: torch.dtype
    """Of the features."""


class Writing(NamedTuple):
    """The images of the dual step that a stage steers, and the (B, C, 1, 1) units of its correction and thresholds."""

    u: Tensor
    w: Tensor
    scale: Tensor
    unit: Tensor


class Prediction(NamedTuple):
    """The correction is added to w. It is taken from u, so that the subbands, which read their sum, do not see it."""

    u: Tensor
    w: Tensor
    thresholds: Tensor


class Operations:
    def read(self, stem: Stem, reading: Reading, memory: Tensor | None, context: StageContext) -> Tensor:
        """The new memory. The filters on the image have a mean of zero, so its brightness does not matter."""
        views, weight = self.stack_views(reading, context.planes), stem.weight[:, : VIEWS * context.planes]
        is_image = constant((1, 0) * context.planes, views)[:, None, None]
        x = self.convolve_views(views, weight - is_image * weight.mean((2, 3), keepdim=True))
        memory = None if memory is None else memory.to(x.dtype)
        return self.update_memory(x, context.common_sigma, memory, reading.code, stem.retention, stem.limit).to(
            stem.dtype
        )

    def stack_views(self, reading: Reading, planes: int) -> Tensor:
        """Each plane, and how the data last moved it, with periodic margins and the channels last in memory."""
        (u, v, scale, _), (height, width) = reading, reading.u.shape[2:]
        views = (torch.stack([u, u - v], 2) / scale[..., None]).reshape(-1, VIEWS * planes, height, width)
        views = wrap(wrap(views, 2, 1, 1 + -height % STRIDE), 3, 1, 1 + -width % STRIDE)
        return views.movedim(1, -1).contiguous().movedim(-1, 1)

    def convolve_views(self, views: Tensor, weight: Tensor) -> Tensor:
        return first_convolution(views, weight)

    def update_memory(
        self, x: Tensor, sigma: Tensor | None, memory: Tensor | None, code: Tensor, retention: Tensor, limit: float
    ) -> Tensor:
        """It may overwrite x."""
        x = compress(x, code[..., None, None], sigma, limit)
        return x if memory is None else add_into(x, memory, retention[:, None, None])

    def apply_block(self, block: Residual, x: Tensor) -> Tensor:
        """It may overwrite x."""
        return block(x)

    def go_down(self, convolution: nn.Conv2d, x: Tensor) -> Tensor:
        return convolution(x)

    def go_up(self, convolution: nn.ConvTranspose2d, x: Tensor, skipped: Tensor) -> Tensor:
        """It may overwrite `skipped`."""
        return add_into(convolution(x), skipped)

    def predict(self, weight: Tensor, bias: Tensor, x: Tensor, writing: Writing, context: StageContext) -> Prediction:
        """The head has each plane's rows in turn: the logarithms of its thresholds, and its correction's subpixels."""
        (u, w, scale, unit), (height, width) = writing, writing.u.shape[2:]
        # A product for each row of the picture gives the thresholds in the order that the fused kernels read them.
        rows = x.to(u.dtype).permute(0, 2, 3, 1).flatten(0, 1).mT
        by_row = torch.baddbmm(bias[:, None], weight.expand(len(rows), -1, -1), rows)
        by_plane = by_row.reshape(len(x), x.shape[2], context.planes, -1, x.shape[3]).transpose(1, 2)

        def crop(planes: Tensor) -> Tensor:
            return planes[:, :, : (height + 1) // 2, :, : (width + 1) // 2]

        logarithms, correction = crop(by_plane).split([GROUPS, SUBPIXELS], 3)
        if context.relative_sigma is not None:
            logarithms = logarithms.contiguous() + crop(context.relative_sigma[:, :, :, None]).log()
        if context.correction_scale is not None:
            correction = correction * crop(context.correction_scale[:, :, :, None])
        pixels = correction.flatten(0, 1).unflatten(2, (2, 2)).unbind(3)
        correction = torch.stack(pixels, -1).flatten(3).flatten(1, 2)[:, :height, :width].unflatten(0, u.shape[:2])
        u, w = (
            torch.addcmul(image, scale, correction, value=sign * CORRECTION_GAIN) for image, sign in ((u, -1), (w, 1))
        )
        return Prediction(u, w, to_thresholds(logarithms.flatten(0, 1).transpose(1, 2), unit))
