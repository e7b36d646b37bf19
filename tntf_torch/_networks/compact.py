"""The compact design: one small U-Net, which takes each plane in turn and may serve every stage."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .._physics.grid import STRIDE
from .._tensors.padding import wrap
from .blocks import GROUPS, Residual, StageOutput, add_into, compress, first_convolution, may_overwrite


class CompactStage(nn.Module):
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
        self,
        views: Tensor,
        code: Tensor,
        memory: Tensor | None,
        luma_chroma: bool,
        relative_sigma: Tensor | None = None,
    ) -> StageOutput:
        """`views` is (N, H, W, 3): the image, and how the data and the regulariser last moved it.

        `relative_sigma` is from `to_half_resolution`. Features are divided by it, so the rest sees noise of one level.
        """
        height, width = views.shape[1:3]
        views = wrap(wrap(views, 1, 2, 2 + -height % STRIDE), 2, 2, 2 + -width % STRIDE).permute(0, 3, 1, 2)
        x = first_convolution(views, self.stem.weight - self.stem.weight.mean((2, 3), keepdim=True))
        x = compress(x, code[..., None, None], relative_sigma)
        if memory is not None:
            x = add_into(x, self.recall(memory))
        x = add_into(F.relu(self.before(F.relu(x)), inplace=True), x)
        if luma_chroma:
            triples = x.permute(0, 2, 3, 1).unflatten(0, (-1, 3))
            guide = self.guide(x[::3]).permute(0, 2, 3, 1)[:, None]
            if may_overwrite(x, guide):
                triples[:, 1:].add_(guide)
            else:
                x = torch.cat([triples[:, :1], triples[:, 1:] + guide], 1).flatten(0, 1).permute(0, 3, 1, 2)
        x = self.after(add_into(self.up(self.coarse(F.relu(self.down(x), inplace=True))), x))
        log_thresholds, correction = self.head(x).split([GROUPS, 4], 1)
        if relative_sigma is not None:
            log_thresholds, correction = log_thresholds + relative_sigma.log(), correction * relative_sigma
        log_thresholds = log_thresholds[..., : (height + 1) // 2, : (width + 1) // 2]
        return StageOutput(log_thresholds, 0.5 * F.pixel_shuffle(correction, 2)[:, 0, :height, :width], x)
