"""The notebooks' picture, and how they show results."""

import io

import matplotlib.pyplot as plt
import numpy as np
import skimage.data
import torch
from IPython.display import Image, display
from kornia import metrics
from torch import Tensor


def portrait() -> Tensor:
    """NASA's public-domain portrait of Eileen Collins, (1, 3, 256, 256)."""
    return torch.nn.functional.avg_pool2d(torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1)[None] / 255, 2)


def psnr(image: Tensor, clean: Tensor) -> float:
    return float(metrics.psnr(image.detach().clamp(0, 1), clean, 1.0))


def show_arrays(pictures: dict[str, np.ndarray], **scale: float) -> None:
    """Side by side, as a JPEG, which keeps a stored notebook small."""
    figure, axes = plt.subplots(1, len(pictures), figsize=(9, 9 / len(pictures) + 0.3), dpi=90, layout="constrained")
    for axis, (title, picture) in zip(axes, pictures.items(), strict=True):
        own = {"vmin": 0, "vmax": 255} if picture.dtype == np.uint8 else scale
        axis.imshow(picture, cmap="gray", interpolation="nearest", **own)
        axis.set_title(title)
        axis.axis("off")
    figure.savefig(file := io.BytesIO(), format="jpeg", bbox_inches="tight", pil_kwargs={"quality": 88})
    plt.close(figure)
    display(Image(file.getvalue(), format="jpeg"))


def show(images: dict[str, Tensor], clean: Tensor | None = None) -> None:
    """The first image of each batch, with its PSNR if `clean` is given."""
    titles = [title if clean is None else f"{title}: {psnr(image, clean):.1f} dB" for title, image in images.items()]
    arrays = [image[0].detach().cpu().clamp(0, 1).permute(1, 2, 0).numpy() for image in images.values()]
    show_arrays(dict(zip(titles, arrays, strict=True)), vmin=0, vmax=1)
