"""`tntf demo`: camera shake, real noise and a volume, each before and after."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from .._atomic import atomic_write
from .._physics.kernels import trace
from .._physics.models import blur
from .._restore import restore
from .console import exit_on_bad_input, say, say_warnings

Pair = list[Image.Image]
_SIDE, _GAP, _CAPTION = 256, 6, 24
# The night sky is shown brighter by this power, so that its noise can be seen.
_BRIGHTENING = 0.55


def load_picture(name: str) -> Image.Image:
    with Image.open(Path(__file__).with_name("pictures") / name) as image:
        return image.copy()


def restore_shake() -> Pair:
    time, sharp = np.linspace(-1, 1, 200), torch.from_numpy(np.array(load_picture("coffee.png"))).permute(2, 0, 1)
    path = np.stack([6 * np.sin(2.5 * time + 1) - 1.2, 10 * time - 2 * time**2 + 0.7], 1)
    blurred = blur(sharp[None].float(), trace(path))[0].permute(1, 2, 0).numpy()
    shaken = Image.fromarray(np.random.default_rng(0).normal(blurred, 1.5).clip(0, 255).round().astype(np.uint8))
    rim = (shaken.width - _SIDE) // 2
    return [image.crop((rim, rim, rim + _SIDE, rim + _SIDE)) for image in (shaken, restore(shaken, "auto"))]


def restore_noise() -> Pair:
    noisy = load_picture("deep-field.png")
    brightened = [image.point(lambda value: 255 * (value / 255) ** _BRIGHTENING) for image in (noisy, restore(noisy))]
    return [image.resize((_SIDE, _SIDE), Image.Resampling.NEAREST) for image in brightened]


def _draw_specimen() -> np.ndarray:
    """(2, 64, 20, 64): two hollow vesicles in one dye, and a coil in another."""
    specimen, (z, y, x) = np.zeros((2, 64, 20, 64)), np.indices((64, 20, 64))
    for depth, column, radius in ((17, 17, 10), (46, 46, 12)):
        specimen[0] += np.exp(-((np.sqrt((z - depth) ** 2 + (y - 10) ** 2 + (x - column) ** 2) - radius) ** 2))
    turn = np.linspace(0, 1, 2000)
    coil = 8 + 48 * turn + 4 * np.sin(36 * turn), 10 + 0 * turn, 55 - 46 * turn + 4 * np.cos(36 * turn)
    specimen[1, *np.round(coil).astype(int)] = 1
    specimen[1] = 5 * ndimage.gaussian_filter(specimen[1], 0.7)
    return specimen


def restore_volume() -> Pair:
    """One slice through it, from the side."""
    kernel = ndimage.gaussian_filter(np.pad(np.ones((1, 1, 1)), [(10, 10), (4, 4), (4, 4)]), (3, 1.2, 1.2))
    blurred = blur(torch.from_numpy(_draw_specimen())[None], kernel, dims=3)[0].relu().numpy()
    counts = np.random.default_rng(0).poisson(150 * blurred + 1).astype(np.float32)
    slices = (volume[:, :, 10] for volume in (counts, restore(counts, kernel, dims=3)))
    dyes = ((each / np.quantile(each, 0.998, (1, 2), keepdims=True)).clip(0, 1) for each in slices)
    colours = (Image.fromarray((255 * np.dstack(each[[1, 0, 1]])).astype(np.uint8)) for each in dyes)
    return [image.resize((_SIDE, _SIDE), Image.Resampling.BICUBIC) for image in colours]


_CASES = {
    "Simulated shake, no kernel given": restore_shake,
    "Real noise, nothing given": restore_noise,
    "A simulated z-stack, from the side": restore_volume,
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
