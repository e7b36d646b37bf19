"""Drawn specimens, as widefield, confocal and light-sheet microscopes would record them."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from scipy import fft, ndimage

from ...._physics.grid import Grid
from ..sensors import log_uniform
from .specimens import Shape, draw_specimen

_PUPIL_SIDE = 96
_DENOISING_SHARE, _MISMEASURED_SHARE, _CONFINED_SHARE = 0.1, 0.5, 0.3
_GAUSSIAN_SHARE, _SHIFTED_SHARE, _RESAMPLED_SHARE = 0.08, 0.08, 0.1


class SimulatedVolume(NamedTuple):
    """(D, H, W) each, in the same units."""

    clean: np.ndarray
    degraded: np.ndarray
    kernel: np.ndarray
    """As the solver is told it."""


class _Optics(NamedTuple):
    kind: str
    sine: float
    """The numerical aperture over the refractive index."""
    pitch: float
    """The width of a voxel, in wavelengths over the numerical aperture."""
    depth: float
    """Its depth, in widths."""
    aberrations: np.ndarray
    """Spherical aberration, astigmatism and coma, in radians at the pupil's rim."""
    sheet: float
    """The deviation of a light sheet, over the depth of focus."""
    size: Shape


def _compute_kernel(optics: _Optics) -> np.ndarray:
    """By scalar diffraction, on a grid that is fine enough for the pupil, and then summed into voxels."""
    (planes, side, _), fine = optics.size, 1 + int(optics.pitch > 0.35)
    along = fft.fftfreq(_PUPIL_SIDE, optics.pitch / fine).astype(np.float32)
    squares, (spherical, astigmatism, coma) = along[:, None] ** 2 + along**2, optics.aberrations.astype(np.float32)
    phase = spherical * (squares**2 - squares) + astigmatism * (along[:, None] ** 2 - along**2)
    phase = phase + coma * along * (squares - 2 / 3)
    heights = (np.arange(planes, dtype=np.float32) - planes // 2)[:, None, None] * optics.pitch * optics.depth
    defocus = 2 * np.pi * heights * np.sqrt((1 / optics.sine**2 - squares).clip(0))
    kernel = fft.fftshift(
        abs(fft.ifft2((squares <= 1) * np.exp(1j * (phase + defocus).astype(np.float32)))) ** 2, (1, 2)
    )
    if optics.kind == "confocal":
        pinhole = np.exp(-0.5 * (2 * np.pi * optics.sheet * 0.4) ** 2 * squares)
        kernel = kernel * fft.ifft2(fft.fft2(kernel) * pinhole).real.clip(0)
    elif optics.kind == "light sheet":
        kernel = kernel * np.exp(-0.5 * (heights * optics.sine / optics.sheet) ** 2)
    if fine > 1:
        for axis in (1, 2):
            kernel = (kernel + (np.roll(kernel, 1, axis) + np.roll(kernel, -1, axis)) / 2).take(
                range(0, _PUPIL_SIDE, 2), axis
            )
    middle = slice(kernel.shape[1] // 2 - side // 2, kernel.shape[1] // 2 + side // 2 + 1)
    return (kernel[:, middle, middle] / kernel[:, middle, middle].sum()).astype(np.float32)


def _draw_optics(random: Generator) -> _Optics:
    kind = str(random.choice(["widefield", "confocal", "light sheet"], p=[0.5, 0.27, 0.23]))
    side = 2 * int(random.integers(9, 22)) + 1
    size = 2 * int(random.integers(7, 15)) + 1, side, side
    aberrations = random.normal(0, (3, 0.5, 1)) * (random.random() < 0.5)
    pitch, depth = log_uniform(random, 0.05 if kind == "confocal" else 0.1, 0.9), log_uniform(random, 0.8, 5)
    return _Optics(kind, random.uniform(0.35, 0.95), pitch, depth, aberrations, log_uniform(random, 0.4, 1.6), size)


def _draw_kernels(random: Generator, optics: _Optics) -> tuple[np.ndarray, np.ndarray]:
    """The one that blurs, and the one that the solver is told."""
    if random.random() < _GAUSSIAN_SHARE:
        point, width = np.zeros(optics.size, np.float32), log_uniform(random, 0.6, 3)
        point[tuple(size // 2 for size in optics.size)] = 1
        kernel = told = ndimage.gaussian_filter(point, (min(3 * width / optics.depth, 4), width, width))
    else:
        kernel = told = _compute_kernel(optics)
        if random.random() < _MISMEASURED_SHARE:
            error = log_uniform(random, 0.2, 1)
            aberrations = optics.aberrations + error * random.normal(0, (1.5, 0.3, 0.5))
            pitch = optics.pitch * random.lognormal(0, 0.06 * error)
            told = _compute_kernel(optics._replace(aberrations=aberrations, pitch=pitch))
    if random.random() < _SHIFTED_SHARE:  # A bead never lies at the middle of a voxel.
        told = ndimage.shift(told, random.uniform(-0.5, 0.5, 3), order=1, mode="grid-wrap")
    return kernel, told


def blur_periodically(volume: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    grid = Grid.periodic(volume.shape)
    return grid.filter(torch.from_numpy(volume), grid.transfer_function(torch.from_numpy(kernel))).numpy()


def simulate_volume(random: Generator, shape: Shape, cropped_axes: int = 3) -> SimulatedVolume:
    """Along the first `cropped_axes`, the specimen goes on beyond the faces. Along the others it is periodic."""
    optics = _draw_optics(random)
    kernel, told = _draw_kernels(random, optics)
    extended = tuple(fft.next_fast_len(n + k * 2 // 3, True) for n, k in zip(shape, optics.size, strict=True))
    whole = extended[:cropped_axes] + shape[cropped_axes:]
    specimen, inner = draw_specimen(random, whole, np.array([optics.depth, 1, 1])), tuple(map(slice, shape))
    if random.random() < _CONFINED_SHARE:  # It lies between two planes of the stack.
        heights = (np.arange(whole[0], dtype=np.float32) - shape[0] / 2) / (shape[0] * random.uniform(0.2, 0.5))
        specimen *= np.exp(-(heights**6))[:, None, None]
    blurred = blur_periodically(specimen, kernel).clip(0)[inner]
    specimen = specimen[inner]
    if random.random() < _DENOISING_SHARE:
        specimen, told = (
            (blurred, np.ones((1, 1, 1), np.float32)) if random.random() < 0.7 else (specimen, told[:1, :1, :1] * 0 + 1)
        )
        blurred = specimen

    photons = log_uniform(random, 5, 12000)
    factor, background = (
        photons / (blurred.max() + 1e-20),
        photons * log_uniform(random, 1e-3, 0.3) * (random.random() < 0.6),
    )
    read, offset = (
        log_uniform(random, 0.3, 6) * min(1, photons / 30) * (random.random() < 0.7),
        random.choice([0, 0, 100]),
    )
    light = factor * blurred + background
    noise = random.poisson(light) - light + read * random.standard_normal(shape)
    if random.random() < _RESAMPLED_SHARE:  # As when it is deskewed or registered.
        noise = ndimage.shift(noise, random.uniform(0, 0.5, 3) * random.integers(2, size=3), order=1, mode="grid-wrap")
    degraded = light + noise + offset
    return SimulatedVolume(
        (factor * specimen + background + offset).astype(np.float32), degraded.astype(np.float32), told
    )
