"""`tntf demo`: a drawn picture, blurred and restored."""

import math
from pathlib import Path

import numpy as np
import torch
from kornia.metrics import psnr, ssim
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from .._atomic import replacing
from .._model import kernels
from .._model.blur import blur
from .._restore import restore
from .console import refusing_bad_input, say

_SIDE, _MARGIN, _ZOOM = 320, 16, 4


def draw_scene() -> Tensor:
    """A harbour sign at sunset, (3, H, W): gradients, edges, fine lines and text."""
    side = (_SIDE + 2 * _MARGIN) * _ZOOM
    heights = np.linspace(0, 1, side)
    sky = np.stack([np.interp(heights, [0, 0.6], ends) for ends in ((40, 250), (80, 190), (160, 120))], 1)
    picture = Image.fromarray(sky[:, None].repeat(side, 1).astype(np.uint8))
    pen = ImageDraw.Draw(picture)

    def scaled(*fractions: float) -> list[float]:
        return [side * fraction for fraction in fractions]

    pen.ellipse(scaled(0.62, 0.4, 0.84, 0.62), (255, 235, 170))
    pen.rectangle(scaled(0, 0.6, 1, 1), (25, 60, 100))
    for ripple in range(14):
        y, reach = 0.615 + 0.025 * ripple, 0.05 + 0.04 * math.sin(2.3 * ripple) ** 2
        pen.line(scaled(0.73 - reach, y, 0.73 + reach, y), (245, 205, 140), _ZOOM * (1 + ripple // 5))
    pen.polygon(scaled(0.1, 0.66, 0.5, 0.66, 0.43, 0.73, 0.16, 0.73), (170, 40, 35))
    pen.polygon(scaled(0.31, 0.3, 0.31, 0.64, 0.48, 0.64), (245, 245, 240))
    for rope in range(6):
        pen.line(scaled(0.3, 0.28, 0.11 + 0.037 * rope, 0.66), (30, 25, 30), _ZOOM)
    pen.rectangle(scaled(0.08, 0.78, 0.58, 0.93), (240, 235, 220))
    for text, x, y, size, colour in (
        ("tntf-torch", 0.09, 0.08, 0.13, (255, 255, 255)),
        ("Ferries: 7:15, 9:40, 12:05", 0.1, 0.795, 0.04, (20, 20, 20)),
        ("Tickets at pier 3. Mind the gap.", 0.1, 0.865, 0.033, (130, 20, 20)),
    ):
        pen.text((side * x, side * y), text, colour, ImageFont.load_default(side * size))
    return torch.from_numpy(np.array(picture.reduce(_ZOOM))).permute(2, 0, 1) / 255


def run_demo(output: Path) -> None:
    say("Restoring a drawn picture: motion blur of 15 pixels, 1% noise. The first run also compiles the CPU kernels.")
    scene, kernel = draw_scene()[None], kernels.motion(15, 30)
    clean, blurred = (x[..., _MARGIN:-_MARGIN, _MARGIN:-_MARGIN] for x in (scene, blur(scene, kernel)))
    degraded = (blurred + 0.01 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))).clamp(0, 1)
    restored = restore(degraded, kernel)
    for name, image in (("before", degraded), ("after", restored)):
        similarity = ssim(image, clean, 11, padding="valid").mean()
        say(f"{name:>6}: PSNR {psnr(image, clean, 1.0):.2f} dB, SSIM {similarity:.3f}")
    both = torch.cat([degraded, torch.ones(1, 3, _SIDE, 8), restored], 3)[0]
    with refusing_bad_input(), replacing(output / "before-after.png") as file:
        Image.fromarray((both * 255).round().byte().permute(1, 2, 0).numpy()).save(file, "PNG")
    say(f"Wrote {output / 'before-after.png'}")
