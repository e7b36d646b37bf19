"""The notebooks' picture, and how they show results."""

import matplotlib.pyplot as plt
import skimage.data
import torch
from kornia import metrics
from torch import Tensor


def portrait() -> Tensor:
    """NASA's public-domain portrait of Eileen Collins, (1, 3, 256, 256)."""
    return torch.nn.functional.avg_pool2d(torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1)[None] / 255, 2)


def psnr(image: Tensor, clean: Tensor) -> float:
    return float(metrics.psnr(image.detach().clamp(0, 1), clean, 1.0))


def show(images: dict[str, Tensor], clean: Tensor | None = None) -> None:
    _, axes = plt.subplots(1, len(images), figsize=(9, 9 / len(images)), dpi=80, layout="constrained")
    for axis, (title, image) in zip(axes, images.items(), strict=True):
        axis.imshow(image[0].detach().cpu().clamp(0, 1).permute(1, 2, 0), cmap="gray", vmin=0, vmax=1)
        axis.set_title(title if clean is None else f"{title}: {psnr(image, clean):.1f} dB")
        axis.axis("off")
    plt.show()
