"""Drawn specimens for training on volumes. Each is periodic, not negative, and of any overall brightness.

`voxel` is a voxel's size along z, y and x, in those of its width.
"""

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage

from ..sensors import log_uniform

Shape = tuple[int, ...]


def _filter(x: np.ndarray, widths: np.ndarray, slope: float = 0) -> np.ndarray:
    """By a Gaussian of these deviations, and a power of the frequency."""
    axes = np.ix_(*map(fft.fftfreq, x.shape[:2]), fft.rfftfreq(x.shape[2]))
    squares = sum(np.float32(2 * np.pi * width * axis) ** 2 for width, axis in zip(widths, axes, strict=True))
    return fft.irfftn(fft.rfftn(x) * (np.exp(-squares / 2) * (squares + 0.01) ** (-slope / 2)), x.shape)


def _draw_field(random: Generator, shape: Shape, widths: np.ndarray, slope: float = 0) -> np.ndarray:
    field = _filter(random.standard_normal(shape, np.float32), widths, slope)
    return (field - field.mean()) / (field.std() + 1e-20)


def _splat(points: np.ndarray, amounts: np.ndarray, shape: Shape, widths: np.ndarray) -> np.ndarray:
    """(N, 3) points, each shared among its eight voxels, and then spread by a Gaussian."""
    volume, corners = np.zeros(shape, np.float32), np.floor(points).astype(int)
    for offset in np.ndindex(2, 2, 2):
        shares = np.prod(1 - abs(points - corners - offset), 1)
        np.add.at(volume, tuple(((corners + offset) % shape).T), np.float32(amounts * shares))
    return _filter(volume, widths).clip(0) if widths.max() > 0.5 else volume


def draw_beads(random: Generator, shape: Shape, voxel: np.ndarray) -> np.ndarray:
    count = round(log_uniform(random, 1, np.prod(shape) / 200))
    amounts = random.lognormal(0, random.uniform(0, 1), count)
    return _splat(random.uniform(0, shape, (count, 3)), amounts, shape, log_uniform(random, 0.3, 2.5) / voxel)


def _draw_curves(random: Generator, shape: Shape, voxel: np.ndarray, most: int) -> np.ndarray:
    """(N, length, 3) points: from straight lines to coils, which often lie nearly flat."""
    count, length = round(log_uniform(random, 1, most)), round(log_uniform(random, 40, 300))
    flatness = np.array([random.uniform(0.1, 1), 1, 1])
    bends = random.normal(0, log_uniform(random, 0.002, 0.15), (count, length, 3))
    headings = (random.normal(size=(count, 1, 3)) + bends.cumsum(1)) * flatness
    steps = 0.5 * headings / np.linalg.norm(headings, axis=2, keepdims=True) / voxel
    return random.uniform(0, shape, (count, 1, 3)) + steps.cumsum(1)


def draw_filaments(random: Generator, shape: Shape, voxel: np.ndarray) -> np.ndarray:
    curves = _draw_curves(random, shape, voxel, 60)
    amounts = random.lognormal(0, random.uniform(0, 0.7), len(curves)).repeat(curves.shape[1])
    volume = _splat(curves.reshape(-1, 3), amounts, shape, log_uniform(random, 0.3, 2) / voxel)
    return volume.clip(None, volume.max() * random.uniform(0.1, 0.5)) if random.random() < 0.25 else volume


def draw_rods(random: Generator, shape: Shape, voxel: np.ndarray) -> np.ndarray:
    """Bacteria and dendrites. Unlike a filament, each is evenly bright across its width."""
    is_outside, radius = np.ones(shape, bool), log_uniform(random, 1.2, 5)
    is_outside[*(_draw_curves(random, shape, voxel, 6).reshape(-1, 3).astype(int) % shape).T] = False
    margin = int(2 * radius) + 1
    distances = ndimage.distance_transform_edt(np.pad(is_outside, margin, "wrap"), voxel)
    depth = radius - distances[margin:-margin, margin:-margin, margin:-margin].astype(np.float32)
    return 1 + np.tanh(depth / log_uniform(random, 0.25, 1))


def draw_bodies(random: Generator, shape: Shape, voxel: np.ndarray) -> np.ndarray:
    """Nuclei and vesicles: uneven ellipsoids, filled or hollow."""
    radius, volume = log_uniform(random, 2.5, 32), np.zeros(shape, np.float32)
    room = np.prod(np.array(shape) * voxel) / (2 * radius) ** 3
    dents = _draw_field(random, shape, 0.5 * radius / voxel) * random.uniform(0, 0.12)
    edge, wall = log_uniform(random, 0.25, 2.5), random.uniform(0.5, 1.8)
    filling, rim = [(1, 0), (1, 0), (1, random.random()), (0.3 * random.random() ** 2, 1)][random.integers(4)]
    for _ in range(min(1 + random.poisson(room * log_uniform(random, 0.03, 1)), 30)):
        radii = radius * random.uniform(0.65, 1.3, 3) / voxel
        lines = [(np.arange(size) - random.uniform(0, size) + size / 2) % size - size / 2 for size in shape]
        near = np.ix_(*(abs(line) < 1.4 * each + 4 for line, each in zip(lines, radii, strict=True)))
        squares = sum((line[index] / each) ** 2 for line, index, each in zip(lines, near, radii, strict=True))
        depth = radius * (1 - np.sqrt(squares) + dents[near])
        body = filling * (1 + np.tanh(depth / edge)) / 2 + rim * np.exp(-((depth / wall) ** 2))
        volume[near] = np.maximum(volume[near], random.uniform(0.3, 1) * body)
    return volume


def draw_membranes(random: Generator, shape: Shape, voxel: np.ndarray) -> np.ndarray:
    """Folded sheets, or a sponge."""
    width = log_uniform(random, 2, 10)
    depth = (_draw_field(random, shape, width / voxel) - random.uniform(0, 1.5)) * width
    return np.exp(-((depth / random.uniform(0.4, 1.5)) ** 2)) if random.random() < 0.7 else 1 + np.tanh(depth)


def draw_haze(random: Generator, shape: Shape, voxel: np.ndarray) -> np.ndarray:
    field = _draw_field(random, shape, log_uniform(random, 0.7, 6) / voxel, random.uniform(0.5, 2))
    return np.exp(random.uniform(0.2, 1.2) * field)


_KINDS = {
    draw_beads: 0.17,
    draw_filaments: 0.23,
    draw_rods: 0.16,
    draw_bodies: 0.28,
    draw_membranes: 0.08,
    draw_haze: 0.08,
}


def draw_specimen(random: Generator, shape: Shape, voxel: np.ndarray) -> np.ndarray:
    """One to three kinds of thing, which may be mottled. Its peak is about 1."""
    specimen = np.zeros(shape, np.float32)
    for layer in range(random.choice([1, 1, 2, 3])):
        part = list(_KINDS)[random.choice(len(_KINDS), p=list(_KINDS.values()))](random, shape, voxel)
        if random.random() < 0.7:
            mottle = _draw_field(random, shape, log_uniform(random, 0.4, 3) / voxel, random.uniform(0, 1.5))
            part = part * np.exp(random.uniform(0.05, 0.55) * mottle)
        specimen += part / (part.max() + 1e-20) * (log_uniform(random, 0.05, 1) if layer else 1)
    return specimen
