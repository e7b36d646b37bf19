"""Scenes that are one fine, random pattern all over, and so look like noise: speckle, particles, codes, terrain."""

import numpy as np
from numpy.random import Generator
from scipy import ndimage

from .sensors import log_uniform


def _draw_field(random: Generator, size: int, width: float) -> np.ndarray:
    """Smooth Gaussian noise of unit variance."""
    widths = width * np.exp(random.normal(0, random.choice([0, 0.3]), 2))
    field = ndimage.gaussian_filter(random.normal(size=(size, size)), widths)
    field -= ndimage.gaussian_filter(field, widths * random.uniform(1.3, 3)) * (random.random() < 0.3)
    return (field - field.mean()) / field.std()


def _draw_speckle(random: Generator, size: int, _: np.ndarray) -> np.ndarray:
    """Sprayed paint, pores, grains or a labyrinth."""
    field = _draw_field(random, size, log_uniform(random, 0.6, 3)) - random.normal(0, 0.5)
    field = np.abs(field) - random.uniform(0.2, 0.8) if random.random() < 0.15 else field
    return np.tanh(field * log_uniform(random, 0.7, 10))


def _draw_particles(random: Generator, size: int, _: np.ndarray) -> np.ndarray:
    """Spots, discs, rings or rods, which add their light or cover each other."""
    radius, offsets = log_uniform(random, 0.5, 3.5), np.indices((15, 15)) - 7
    down, across = ndimage.rotate(offsets / radius, random.uniform(0, 180), (1, 2), reshape=False, mode="nearest")
    distance = np.hypot(down, across * random.choice([1, 1, 1, 3]))
    shapes = np.exp(-(distance**2)), np.exp(-(distance**4)), np.exp(-4 * (distance - 1.5) ** 2)
    shape = shapes[random.choice(3, p=[0.6, 0.3, 0.1])]
    centres = random.random((size, size)) < log_uniform(random, 0.02, 0.6) / shape.sum()
    scene = ndimage.convolve(centres * random.lognormal(0, random.uniform(0, 0.8), centres.shape), shape)
    return scene.clip(max=random.choice([1, np.inf]))


def _draw_modules(random: Generator, size: int, _: np.ndarray) -> np.ndarray:
    """Squares in a few tones, as of a matrix code."""
    side = random.choice([float(random.integers(2, 6)), log_uniform(random, 1.5, 6)])
    turn = random.choice([0, random.uniform(0, np.pi)])
    axes = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
    places = np.floor(np.tensordot(axes, np.indices((size, size)), 1) / side + 1e-6).astype(int) % size
    tones = np.digitize(random.random((size, size)), np.sort(random.uniform(0.1, 0.9, random.choice([1, 1, 2, 20]))))
    return tones[*places].astype(float)


def _draw_screen(random: Generator, size: int, photograph: np.ndarray) -> np.ndarray:
    """A lattice, or a picture that is printed in dots or lines."""
    turn, frequency = random.uniform(0, np.pi), 2 * np.pi / log_uniform(random, 3, 10)
    down, across = np.indices((size, size)) * frequency
    waves = random.integers(1, 4)
    screen = sum(np.cos(down * np.cos(way) + across * np.sin(way)) for way in turn + np.pi * np.arange(waves) / waves)
    return np.tanh(log_uniform(random, 0.5, 8) * (random.random() * (2 * photograph.mean(0) - 1) - screen / waves))


def draw_grating(random: Generator, size: int) -> np.ndarray:
    """(size, size) on [0, 1]: curved lines that grow finer in places, as on a test chart, a fabric or a facade."""
    heights = _draw_field(random, size, log_uniform(random, 0.06, 0.4) * size)
    slopes = np.hypot(*np.gradient(heights))
    waves = np.sin(heights * random.uniform(1, 3) / np.quantile(slopes, random.uniform(0.7, 1)))
    lines = np.tanh(log_uniform(random, 0.5, 4) * (waves - random.normal(0, 0.2)))
    return 0.5 + random.uniform(0.1, 0.5) * lines / np.abs(lines).max()


def add_stripes(random: Generator, scene: np.ndarray) -> np.ndarray:
    """A part of a (C, size, size) scene becomes striped, as a shirt or a fence is. That looks like ringing."""
    size, turn = scene.shape[1], random.uniform(0, np.pi)
    along = np.tensordot([np.cos(turn), np.sin(turn)], np.indices((size, size)), 1)
    along += random.uniform(0, 5) * _draw_field(random, size, log_uniform(random, 10, 40))
    lines = np.tanh(log_uniform(random, 0.5, 5) * np.sin(2 * np.pi * along / log_uniform(random, 4, 18)))
    region = _draw_field(random, size, random.uniform(12, 30))
    region = ndimage.gaussian_filter(1.0 * (region > np.quantile(region, random.uniform(0.5, 0.92))), 1)
    stripes = random.uniform(0.1, 0.45) * (random.uniform(1, 1.2) + lines) * random.uniform(0.6, 1, (len(scene), 1, 1))
    return (scene + region * (stripes - scene)).astype(np.float32)


def draw_terrain(random: Generator, size: int) -> np.ndarray:
    """(3, size, size) on [0, 1]: alike at every scale, as heights, clouds and turbulence are. Noise has a scale."""
    # It is cut from a larger field, so that it does not wrap round.
    down, across = np.fft.fftfreq(2 * size)[:, None], np.fft.rfftfreq(2 * size)
    turn, stretch = random.uniform(0, np.pi), np.exp(random.normal(0, random.choice([0, 0.4])))
    along, aside = down * np.cos(turn) + across * np.sin(turn), across * np.cos(turn) - down * np.sin(turn)
    radius = np.hypot(np.hypot(along * stretch, aside), log_uniform(random, 0.002, 0.02))
    amplitudes = radius ** -random.uniform(1.1, 2.6)
    fields = np.fft.irfft2(np.fft.rfft2(random.normal(size=(3, 2 * size, 2 * size))) * amplitudes)[:, :size, :size]
    fields = fields[0] + fields * random.choice([0, log_uniform(random, 0.05, 1)])
    fields = (fields - fields.mean()) / fields.std()
    # Plain, with bright peaks, or with ridges.
    fields = (fields, fields, np.exp(random.uniform(0.1, 0.8) * fields), -np.abs(fields))[random.integers(4)]
    tints = random.uniform(random.choice([1, 0.3]), 1, (3, 1, 1))
    return tints * (fields - fields.min()) / np.ptp(fields)


def draw_pattern(random: Generator, size: int, photograph: np.ndarray) -> np.ndarray:
    """(3, size, size) on [0, 1], in two colours and a light that may be uneven."""
    draw = (_draw_speckle, _draw_particles, _draw_modules, _draw_screen)[random.choice(4, p=[0.3, 0.35, 0.2, 0.15])]
    pattern = ndimage.gaussian_filter(draw(random, size, photograph), random.choice([0, log_uniform(random, 0.3, 1.2)]))
    pattern = (pattern - pattern.min()) / (np.ptp(pattern) + 1e-6)
    tints = random.uniform(random.choice([1, 0.8, 0.1]), 1, (2, 3, 1, 1))
    ground, ink = (tints * np.reshape([0.3 * random.random(), random.uniform(0.5, 1)], (2, 1, 1, 1)))[
        :: random.choice([1, 1, -1])
    ]
    light = np.exp(_draw_field(random, size, size / 8) * random.choice([0, random.uniform(0, 0.4)]))
    # As in a colour map, the middle tones may have a hue of their own.
    pattern = pattern ** np.exp(random.normal(0, random.choice([0, 0, 1]), (3, 1, 1)))
    return (ground + (ink - ground) * pattern) * light / light.max()
