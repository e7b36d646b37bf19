"""Scenes that photographs do not show. Each function draws one at random, as (C, size, size) on [0, 1]."""

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFilter, ImageFont
from scipy import ndimage

from .sensors import log_uniform


def stars(random: Generator, size: int, widths: tuple[float, float] = (0.7, 2.5)) -> np.ndarray:
    count, sky = round(log_uniform(random, 1, size**2 / 150)), np.zeros((1, size, size), np.float32)
    sky[0, *random.integers(size, size=(2, count))] = np.exp(random.uniform(-random.uniform(0, 7), 0, count))
    sky = ndimage.gaussian_filter(sky, random.uniform(*widths), axes=(1, 2))
    return sky / sky.max()


def drawing(random: Generator, size: int) -> np.ndarray:
    """Text, lines and discs in flat colours."""

    def colour() -> tuple[int, ...]:
        return tuple((255 * random.beta(0.4, 0.4, random.choice([1, 3])) * np.ones(3)).astype(int))

    pen = ImageDraw.Draw(page := Image.new("RGB", (size, size), colour()))
    for _ in range(random.integers(12)):
        pen.circle(tuple(random.uniform(0, size, 2)), random.uniform(2, size / 3), colour())
        pen.line(tuple(random.uniform(0, size, 4)), colour(), int(random.integers(1, 4)))
    if random.random() < 0.7:
        letters = random.choice(list("etaoinshrdlu  MW.,123"), (size // 8, size // 4))
        font = ImageFont.load_default(int(random.integers(8, 28)))
        pen.text((0, 0), "\n".join(map("".join, letters)), colour(), font)
    return np.moveaxis(np.asarray(page, np.float32), 2, 0) / 255


def page(random: Generator, size: int) -> np.ndarray:
    """A few words, boxes and lines on a plain ground, as in a chart or a screenshot."""
    ink, ground = 255 * random.beta(0.3, 1, (2, random.choice([1, 1, 3]))) * np.ones(3)
    ink, ground = (ink, 255 - ground / 4) if random.random() < 0.65 else (255 - ink, ground / 4)
    pen = ImageDraw.Draw(page := Image.new("RGB", (size, size), tuple(ground.astype(int))))
    pen.fontmode = random.choice(["L", "L", "L", "1"])
    for _ in range(round(log_uniform(random, 1, 40))):
        colour = tuple((ink if random.random() < 0.7 else random.uniform(0, 255, 3)).astype(int))
        corner, draw = random.uniform(-10, 0.9 * size, 2), random.random()
        if draw < 0.6:
            words = "".join(random.choice(list("etaoinshrdlucmfg   NTMW.,0123\n"), random.integers(5, 60)))
            pen.text(tuple(corner), words, colour, ImageFont.load_default(round(log_uniform(random, 7, 40))))
        elif draw < 0.8:
            pen.rectangle((*corner, *corner + random.uniform(3, size / 2, 2)), colour if draw < 0.66 else None, colour)
        else:
            path = corner + np.cumsum(random.normal((3, 0), log_uniform(random, 0.5, 8), (40, 2)), 0)
            pen.line(path.ravel().tolist(), colour, int(random.integers(1, 3)))
    return np.moveaxis(np.asarray(page, np.float32), 2, 0) / 255


def shapes(random: Generator, size: int) -> np.ndarray:
    """Discs, boxes and hairlines with hard edges, filled with flat tones or even slopes."""
    rows, columns = np.indices((size, size), np.float32)

    def fill() -> np.ndarray:
        slopes = random.normal(0, 0.003, (2, random.choice([1, 3]), 1, 1)) * (random.random() < 0.5)
        tone = random.uniform(0.05, 0.95, (random.choice([1, 3]), 1, 1)) * np.ones((3, 1, 1))
        return tone + slopes[0] * (rows - size / 2) + slopes[1] * (columns - size / 2)

    scene = fill()
    for _ in range(random.integers(1, 9)):
        down, across = rows - random.integers(size), columns - random.integers(size)
        if random.random() < 0.25:
            turn = random.uniform(0, np.pi)
            down, across = down * np.cos(turn) + across * np.sin(turn), across * np.cos(turn) - down * np.sin(turn)
        height, width, draw = log_uniform(random, 0.4, size), log_uniform(random, 4, size), random.random()
        inside = np.hypot(down, across) < width if draw < 0.35 else (abs(down) < height) & (abs(across) < width)
        scene = np.where(inside.T if random.random() < 0.5 else inside, fill(), scene)
    return scene.clip(0, 1).astype(np.float32)


def cells(random: Generator, size: int) -> np.ndarray:
    """Mottled bodies, fibres and specks that glow on a dark ground."""
    pen = ImageDraw.Draw(canvas := Image.new("F", (size, size)))
    crowding = size**2 / 64**2 * log_uniform(random, 0.3, 3)
    for _ in range(random.poisson(crowding)):
        centre, radii = random.uniform(0, size, 2), log_uniform(random, 3, 30) * random.uniform(0.6, 1, 2)
        pen.ellipse((*centre - radii, *centre + radii), random.uniform(0.1, 0.7))
    mottle = ndimage.gaussian_filter(random.normal(size=(size, size)), random.uniform(0.8, 3))
    scene = np.asarray(canvas) * np.exp(random.uniform(0, 0.4) * mottle / mottle.std())
    for _ in range(random.poisson(crowding * random.choice([0, 1, 4]))):
        heading = random.uniform(0, 7) + random.normal(0, random.uniform(0.005, 0.1), 4 * size).cumsum()
        path = random.uniform(0, size, (2, 1)) + np.stack([np.sin(heading), np.cos(heading)]).cumsum(1) / 4
        scene[*path[:, ((path >= 0) & (path < size)).all(0)].astype(int)] += log_uniform(random, 0.15, 1.5)
    specks = random.poisson(4 * crowding * random.choice([0, 1, 4]))
    scene[*random.integers(size, size=(2, specks))] += random.uniform(0.3, 4, specks)
    scene = ndimage.gaussian_filter(scene, random.uniform(0.6, 1.5)) + random.uniform(0, 0.1)
    return (scene / max(scene.max(), 0.5))[None].astype(np.float32)


def heap(random: Generator, size: int) -> np.ndarray:
    """Stones or stalks that cover one another, drawn larger and then shrunk."""
    side, typical = 2 * size, log_uniform(random, 4, 20)
    pen, is_stalks = ImageDraw.Draw(canvas := Image.new("RGB", (side, side), "#222")), random.random() < 0.5
    count = min(round(3 * (side / typical) ** 2), 6000)
    centres, reaches = random.uniform(0, side, (count, 2)), typical * random.lognormal(-0.7, 0.5, (count, 2))
    colours = random.beta(2, 2, (count, 1)) * random.uniform(0.5, 1, 3) + random.normal(0, 0.02, (count, 3))
    # The lower ones lie in the shade.
    colours = (255 * colours.clip(0, 1) * np.linspace(random.random(), 1, count)[:, None]).astype(int).tolist()
    for centre, reach, colour in zip(centres, reaches, map(tuple, colours), strict=True):
        if is_stalks:
            pen.line([*centre, *centre + random.normal(0, 2 * typical, 2)], colour, 1 + int(reach[0] / 3))
        else:
            pen.ellipse([*centre - reach, *centre + reach], colour)
    softened = canvas.filter(ImageFilter.GaussianBlur(random.uniform(0.3, 2))).resize((size, size))
    return np.moveaxis(np.array(softened, np.float32) / 255, 2, 0)
