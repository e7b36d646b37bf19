"""`tntf demo`: real blur, real noise and the paper's case, each before and after."""

from pathlib import Path

import numpy as np
import torch
from kornia.metrics import psnr, ssim
from PIL import Image, ImageDraw, ImageFont

from .._atomic import atomic_write
from .._files.kernels import load_kernel
from .._layers.classical import TNTF
from .._physics.models import blur
from .._restore import restore
from .console import exit_on_bad_input, say, say_warnings

Pair = list[Image.Image]
_SIDE, _GAP, _CAPTION = 256, 6, 24
_CLOCK_BOX = (84, 26, 84 + _SIDE, 26 + _SIDE)
# The night sky is shown brighter by this power, so that its noise can be seen.
_BRIGHTENING = 0.55


def load_picture(name: str) -> Image.Image:
    with Image.open(Path(__file__).with_name("pictures") / name) as image:
        return image.copy()


def _real_blur() -> Pair:
    shaken = load_picture("clock.png")
    return [image.crop(_CLOCK_BOX) for image in (shaken, restore(shaken, "auto"))]


def _real_noise() -> Pair:
    noisy = load_picture("deep-field.png")
    brightened = [image.point(lambda value: 255 * (value / 255) ** _BRIGHTENING) for image in (noisy, restore(noisy))]
    return [image.resize((_SIDE, _SIDE), Image.Resampling.NEAREST) for image in brightened]


def _papers_case() -> Pair:
    clean, kernel, sigma = (
        torch.from_numpy(np.array(load_picture("camera.png")))[None, None] / 255,
        load_kernel("box:5"),
        0.02,
    )
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    degraded = blur(clean, kernel, "circular") + sigma * noise
    pair = {"before": degraded.clamp(0, 1), "after": TNTF.paper(kernel)(degraded, sigma)}
    for name, image in pair.items():
        similarity = ssim(image, clean, 11, padding="valid").mean()
        say(f"{name:>8}: PSNR {psnr(image, clean, 1.0):.2f} dB, SSIM {similarity:.3f}")
    return [Image.fromarray((255 * image[0, 0]).round().byte().numpy()) for image in pair.values()]


_CASES = {
    "Real blur, no kernel given": _real_blur,
    "Real noise, nothing given": _real_noise,
    "The paper's blur and noise": _papers_case,
}


def run_demo(output: Path) -> None:
    say("Restoring three pictures. The first run also compiles the CPU kernels, which can take a minute.")
    sheet = Image.new("RGB", (len(_CASES) * (_SIDE + _GAP) - _GAP, _CAPTION + 2 * _SIDE + _GAP), "white")
    for column, (caption, case) in enumerate(_CASES.items()):
        say(caption)
        left = column * (_SIDE + _GAP)
        ImageDraw.Draw(sheet).text((left + 2, 3), caption, "black", ImageFont.load_default(15))
        with say_warnings():
            for row, image in enumerate(case()):
                sheet.paste(image, (left, _CAPTION + row * (_SIDE + _GAP)))
    with exit_on_bad_input(), atomic_write(output / "before-after.png") as file:
        sheet.save(file, "PNG", optimize=True)
    say(f"Wrote {output / 'before-after.png'}, with the inputs above their results.")
