"""Draws the pictures that open the manual's task pages. Their scenes are CC0 or drawn, and their faults simulated."""

from pathlib import Path

import numpy as np
import skimage.data
import torch
from PIL import Image

from tntf_torch import LearnedTNTF, LinearOperator, blur, restore
from tntf_torch._cli import demo

from fields import draw_stars
from shake import draw_path, trace_softly


def to_image(planes: torch.Tensor) -> Image.Image:
    return Image.fromarray((255 * planes[0].clamp(0, 1)).round().byte().permute(1, 2, 0).numpy())


def shake() -> list[Image.Image]:
    light = (torch.from_numpy(skimage.data.astronaut()[10:370, 60:420]).permute(2, 0, 1)[None] / 255) ** 2.2
    random = np.random.default_rng(3)
    kernel = trace_softly(draw_path(random, 23))
    stored = blur(light, kernel / kernel.sum()).relu() ** (1 / 2.2)
    shaken = to_image(stored + torch.from_numpy(random.normal(0, 0.005, stored.shape)))
    return [shaken, restore(shaken, "auto")]


def stars() -> list[Image.Image]:
    counts = draw_stars(0, side=320, count=8)[0]
    shown = (45 * np.arcsinh((each - 90).clip(0) / 30) for each in (counts, restore(counts, "auto")))
    return [Image.fromarray(each.clip(0, 255).astype(np.uint8)) for each in shown]


@torch.no_grad()
def operators() -> list[Image.Image]:
    clean = torch.from_numpy(skimage.data.chelsea()[40:280, 100:340]).permute(2, 0, 1)[None] / 255
    layer, third = LearnedTNTF.pretrained(), LinearOperator.downsampling(3)
    alive = torch.rand(1, 1, 240, 240, generator=torch.Generator().manual_seed(0)) > 0.6
    small = third.forward(clean)
    filled, enlarged = layer(clean * alive, 0.005, data_weights=alive), layer(small, 0.005, operator=third)
    return [*map(to_image, (clean * alive, filled, torch.nn.functional.interpolate(small, scale_factor=3), enlarged))]


def save_row(images: list[Image.Image], path: Path) -> None:
    gaps = [np.pad(np.array(image.convert("RGB")), ((0, 0), (3, 3), (0, 0)), constant_values=255) for image in images]
    Image.fromarray(np.hstack(gaps)[:, 3:-3]).save(path, quality=90, subsampling=0)


def task_pages(output: Path) -> None:
    demo.run_demo(output)
    for name, draw in ("shake", shake), ("stars", stars), ("volume", demo.restore_volume), ("operators", operators):
        save_row(draw(), output / f"{name}.jpg")
