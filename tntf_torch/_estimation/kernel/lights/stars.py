"""Measures the kernel, and how it varies, on a frame of stars or beads."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from .finding import Light, find_lights, subtract_sky

_LEAST_STARS, _SKY_CELL, _LARGEST_REACH = 6, 48, 30
# The stars that fit, within this many times their noise and this share of their light, must be most of the lights.
_MOST_DEVIATIONS, _MOST_MISFIT, _LEAST_FITTING = 2, 0.2, 0.6
# Among galaxies, a star is at most this many times as wide as this share of the lights are.
_WIDEST_STAR, _NARROW_SHARE = 1.15, 0.15
# Each kernel is a parabola fitted through the nearest stars: this share of them, and at least this many.
_NEAREST_SHARE, _LEAST_NEAREST = 0.2, 14
# A brighter star counts for no more than one at this many times the noise, since its own errors then prevail.
_BEST_PRECISION = 150
# A star between two pixels is restored as both, which adds up to this variance. The kernel must leave room for it.
_PIXEL_VARIANCE = 0.25


class _Stars(NamedTuple):
    places: np.ndarray
    """(N, 2), from 0 to 1 across the picture."""
    images: np.ndarray
    """(N, n, n): centred, with sum 1."""
    noise: np.ndarray
    """(N,): the deviation of their noise."""


def _measure_widths(lights: list[Light]) -> np.ndarray:
    """Each one's deviation, from its area above half its height."""
    return np.array([np.sqrt((light.taps > light.taps.max() / 2).sum() / np.pi) / 1.18 for light in lights])


def _cut_stars(light: np.ndarray, is_usable: np.ndarray, lights: list[Light], sigma: float, widest: float) -> _Stars:
    """Without those that are wider, at the edge, saturated, or beside a gap or a neighbour of any weight."""
    widths, centres = _measure_widths(lights), np.array([each.centroid for each in lights])
    reach = int(np.clip(np.ceil(4.5 * np.quantile(widths[widths <= widest], 0.9)), 4, _LARGEST_REACH))
    fluxes, stars = np.array([each.taps.sum() for each in lights]), []
    for centre, flux in zip(centres[widths <= widest], fluxes[widths <= widest], strict=True):
        middle = centre.round().astype(int)
        box = tuple(slice(max(at - reach, 0), at + reach + 1) for at in middle)
        is_alone = fluxes[abs(centres - centre).max(1) < 1.3 * reach].sum() < 1.05 * flux
        if is_alone and light[box].shape == (2 * reach + 1,) * 2 and is_usable[box].all():
            image = ndimage.shift(light[box].astype(float), middle - centre, order=5, mode="nearest")
            stars.append(((centre + 0.5) / light.shape, image / flux, sigma / flux))
    places, images, noise = map(np.array, zip(*stars, strict=True)) if stars else (np.empty((0, 2)),) * 3
    return _Stars(places, images, noise)


def _weigh_stars(stars: _Stars, places: np.ndarray, nearest: int) -> np.ndarray:
    """(M, N): what each star counts in the kernel at each place, by local quadratic regression."""
    offsets = stars.places - places[:, None]
    distances = np.linalg.norm(offsets, axis=2)
    radii = 1.3 * np.sort(distances)[:, min(nearest, distances.shape[1]) - 1, None]
    precision = 1 / (stars.noise**2 + (stars.images.max((1, 2)).mean() / _BEST_PRECISION) ** 2)
    weights = (1 - (distances / radii).clip(0, 1) ** 3) ** 3 * precision
    weights /= weights.sum(1, keepdims=True)
    down, across = np.moveaxis(offsets, 2, 0) / radii
    terms = np.stack([np.ones_like(down), down, across, down**2, down * across, across**2], 2)
    # A slight penalty keeps a few stars in a row from tilting the fit.
    normal = np.einsum("mn,mni,mnj->mij", weights, terms, terms) + np.diag([0] + [0.001] * 5)
    return np.einsum("mi,mni,mn->mn", np.linalg.inv(normal)[:, 0], terms, weights)


def _find_fitting(stars: _Stars, models: np.ndarray) -> np.ndarray:
    """Also scales each star to its model, since the light of its faint wings was not counted."""
    scales = (stars.images * models).sum((1, 2)) / np.square(models).sum((1, 2))
    stars.images[:] /= scales[:, None, None].clip(0.5, 2)
    allowed = (_MOST_DEVIATIONS * stars.noise) ** 2 + _MOST_MISFIT**2 * np.square(models).mean((1, 2))
    return np.square(stars.images - models).mean((1, 2)) < allowed


def _clean(kernel: np.ndarray, sigma: float) -> np.ndarray:
    """Its faint wings are smoothed, and end where they sink into the noise."""
    smooth = ndimage.gaussian_filter(kernel, 1.0, mode="constant")
    kernel = kernel - _PIXEL_VARIANCE / 2 * ndimage.laplace(kernel)
    labels = ndimage.label(smooth > 0.5 * sigma)[0]
    taps = np.where(smooth > 3 * sigma, kernel, smooth).clip(0) * (labels == labels.flat[smooth.argmax()])
    return taps / taps.sum()


def _fit_kernels(stars: _Stars, field: bool) -> np.ndarray | None:
    """None if too few of them agree."""
    if (count := len(stars.places)) < _LEAST_STARS:
        return None
    # A star is judged by the median of its neighbours first, which a galaxy or a close pair does not sway.
    neighbours = np.argsort(np.linalg.norm(stars.places - stars.places[:, None], axis=2))[:, 1:_LEAST_STARS]
    fits = _find_fitting(stars, np.median(stars.images[neighbours], 1))
    for _ in range(2):
        if fits.sum() < _LEAST_STARS:
            return None
        kept, nearest = _Stars._make(each[fits] for each in stars), max(round(_NEAREST_SHARE * count), _LEAST_NEAREST)
        fits = _find_fitting(stars, np.tensordot(_weigh_stars(kept, stars.places, 2 * nearest), kept.images, 1))
    if fits.sum() < max(_LEAST_FITTING * count, _LEAST_STARS):
        return None
    kept = _Stars._make(each[fits] for each in stars)
    side = int(np.clip(np.sqrt(fits.sum()), 1, 8)) if field and fits.sum() >= _LEAST_NEAREST else 1
    centres = (np.indices((side, side)).reshape(2, -1).T + 0.5) / side
    weights = _weigh_stars(kept, centres, nearest if side > 1 else count)
    kernels = map(_clean, np.tensordot(weights, kept.images, 1), np.linalg.norm(weights * kept.noise, axis=1))
    return np.stack(list(kernels)).reshape(side, side, *kept.images.shape[1:])


def measure_stars(picture: np.ndarray, is_usable: np.ndarray, sigma: float, *, field: bool) -> np.ndarray | None:
    """(rows, columns, n, n) kernels: one, or with `field` as many as the stars allow. None if it has too few stars."""
    light = subtract_sky(picture, _SKY_CELL)
    if len(lights := find_lights(light, sigma)) < _LEAST_STARS:
        return None
    # Stars may widen across the frame. But where galaxies are many, only the narrowest lights are stars.
    for widest in (np.inf, _WIDEST_STAR * np.quantile(_measure_widths(lights), _NARROW_SHARE)):
        if (kernels := _fit_kernels(_cut_stars(light, is_usable, lights, sigma, widest), field)) is not None:
            return kernels
    return None
