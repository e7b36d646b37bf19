"""The kernels of microscopes, from Richards and Wolf's diffraction integrals as the `psf` package computes them."""

import math
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

MICROSCOPES = ("widefield", "confocal")
Spacing = tuple[float, float, float]
"""A voxel's size along z, y and x, in micrometres."""
# How far each kernel reaches, in depths of focus and in radii of the Airy disc. A widefield one has a long haze.
_REACH = {"widefield": (6, 14), "confocal": (2, 3)}
_MOST_REACH, _SAMPLES_PER_RADIUS = 64, 8
# A dye's excitation is at about this share of the wavelength of its emission.
_STOKES_RATIO = 0.94


def check_spacing(spacing: Any) -> Spacing | None:
    if spacing is None:
        return None
    if np.shape(spacing) != (3,) or not all(0 < float(size) < math.inf for size in spacing):
        raise ValueError(f"spacing must be a voxel's size along z, y and x, in micrometres; got {spacing!r:.60}")
    return float(spacing[0]), float(spacing[1]), float(spacing[2])


class Microscope(NamedTuple):
    """None is not known."""

    na: float | None = None
    index: float | None = None  # type: ignore[assignment]
    """Of the immersion medium."""
    wavelength: float | None = None
    """Of the emission, in nanometres, as is the next."""
    excitation: float | None = None
    pinhole: float | None = None
    """Its diameter, in Airy units."""

    def complete_from(self, other: "Microscope") -> "Microscope":
        return Microscope._make(theirs if own is None else own for own, theirs in zip(self, other, strict=True))


def _check(optics: Microscope) -> tuple[float, float, float]:
    needed = {
        "na": "numerical aperture",
        "index": "refractive index of the immersion",
        "wavelength": "emission wavelength in nm",
    }
    if missing := [f"the {words} ({name}=)" for name, words in needed.items() if getattr(optics, name) is None]:
        raise ValueError(f"it lacks {' and '.join(missing)}")
    assert optics.na and optics.index and optics.wavelength
    if not optics.na < optics.index:
        raise ValueError(f"na must be below the refractive index; got {optics.na:g} and {optics.index:g}")
    if not all(100 <= each <= 3000 for each in (optics.wavelength, optics.excitation or optics.wavelength)):
        raise ValueError(f"a wavelength must be in nanometres, from 100 to 3000; got {optics.wavelength:g}")
    return optics.na, optics.index, optics.wavelength


def compute_microscope_kernel(library: ModuleType, kind: str, optics: Microscope, spacing: Spacing) -> np.ndarray:
    """(d, h, w), with odd sides. Each voxel holds the light that falls on its whole area."""
    na, index, wavelength = _check(optics)
    radius, depth = 0.61e-3 * wavelength / na, 1e-3 * wavelength / (index - math.sqrt(index**2 - na**2))
    if not all(radius / 100 < size < 20 * radius for size in spacing[1:]):
        raise ValueError(
            f"voxels of {spacing[2]:g} µm do not suit a spot of {radius:.2g} µm; spacing is in micrometres"
        )
    lengths = _REACH[kind][0] * depth, *[_REACH[kind][1] * radius] * 2
    reach = [min(math.ceil(length / size), _MOST_REACH) for length, size in zip(lengths, spacing, strict=True)]
    step = radius / _SAMPLES_PER_RADIUS
    pinhole = radius * (optics.pinhole or 1) if kind == "confocal" else 0
    count = (
        math.ceil(
            (math.hypot(*((n + 1) * size for n, size in zip(reach[1:], spacing[1:], strict=True))) + pinhole) / step
        )
        + 2
    )
    # The library's samples lie at equal steps from the focus, and its lengths are those up to the last one.
    shape, extent = (reach[0] + 1, count), (reach[0] * spacing[0], (count - 1) * step)
    settings = {"em_wavelen": wavelength, "num_aperture": na, "refr_index": index}
    if kind == "confocal":
        settings |= {"ex_wavelen": optics.excitation or _STOKES_RATIO * wavelength, "pinhole_radius": pinhole}
    profile = library.PSF(
        library.ISOTROPIC | (library.CONFOCAL if pinhole else library.EMISSION), shape, extent, **settings
    ).data

    parts = math.ceil(max(spacing[1:]) / step / 2)
    down, across = (
        ((np.arange((2 * n + 1) * parts) + 0.5) / parts - n - 0.5) * size
        for n, size in zip(reach[1:], spacing[1:], strict=True)
    )
    radii = np.hypot(down[:, None], across)[None] / step
    planes = [
        ndimage.map_coordinates(row, radii, order=2, mode="mirror")
        .reshape(2 * reach[1] + 1, parts, -1, parts)
        .sum((1, 3))
        for row in profile
    ]
    return np.stack([*planes[:0:-1], *planes]).clip(0)
