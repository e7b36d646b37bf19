"""Pictures with one kind of fault each, drawn at random, for `ablation.py`."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, signal

from tntf_torch._physics import kernels
from tntf_torch._training.simulate import drawings, patterns, sensors, shake
from tntf_torch._training.simulate.blurs import perturb_kernel, random_kernel
from tntf_torch._training.simulate.degradations import draw_galaxy
from tntf_torch._training.simulate.scenes import Scenes
from tntf_torch._training.simulate.sensors import log_uniform

from unforeseen import SIDE, Case, draw_case, draw_case_with

Draw = Callable[[Generator, Scenes], Case]


def _draw_photograph(random: Generator, scenes: Scenes, planes: int | None = None) -> np.ndarray:
    return scenes.photograph(random, SIDE, planes or int(random.choice([1, 3]))).numpy().astype(float)


def _blur(scene: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    return ndimage.convolve(scene, kernel[None], mode="mirror")


def _add_noise(random: Generator, scene: np.ndarray, least: float, most: float) -> np.ndarray:
    return random.normal(scene, log_uniform(random, least, most))


def _mark_spots(random: Generator, share: float) -> np.ndarray:
    return random.random((1, SIDE, SIDE)) < share


def _mark_patches(random: Generator, share: float) -> np.ndarray:
    field = ndimage.gaussian_filter(random.normal(size=(SIDE, SIDE)), log_uniform(random, 2, 12))[None]
    return field > np.quantile(field, 1 - share)


def draw_noisy(random: Generator, scenes: Scenes) -> Case:
    truth = _draw_photograph(random, scenes)
    return Case(_add_noise(random, truth, 0.01, 0.08), truth)


def draw_very_noisy(random: Generator, scenes: Scenes) -> Case:
    truth = scenes.photograph(random, 2 * SIDE, int(random.choice([1, 3]))).numpy()
    return Case(_add_noise(random, truth, 0.15, 1), truth)


def draw_blurred(random: Generator, scenes: Scenes, most_noise: float = 0.02) -> Case:
    truth, kernel = _draw_photograph(random, scenes), random_kernel(random, 8).numpy()
    return Case(_add_noise(random, _blur(truth, kernel), most_noise / 6, most_noise), truth, kernel)


def draw_widely_blurred(random: Generator, scenes: Scenes) -> Case:
    """By shake or defocus, and cut from a larger scene."""
    side, rim, extent = 3 * SIDE, 50, random.uniform(40, 100)
    kernel = (shake.draw_kernels(random, extent)[0] if random.random() < 0.7 else kernels.disk(extent / 2)).numpy()
    scene, inner = scenes.photograph(random, side, 1).numpy(), np.s_[:, rim:-rim, rim:-rim]
    blurred = signal.fftconvolve(scene, kernel[None], "same")
    return Case(_add_noise(random, blurred[inner], 0.003, 0.02), scene[inner], kernel)


def draw_either(random: Generator, scenes: Scenes) -> Case:
    return draw_noisy(random, scenes) if random.random() < 0.5 else draw_blurred(random, scenes)


def draw_uneven_noise(random: Generator, scenes: Scenes) -> Case:
    """Strongest around one place, as with an array of coils."""
    truth, centre = _draw_photograph(random, scenes), random.uniform(0, SIDE, (2, 1, 1))
    nearness = np.exp(-np.square(np.indices((SIDE, SIDE)) - centre).sum(0) / random.uniform(40, 100) ** 2)
    return Case(random.normal(truth, log_uniform(random, 0.005, 0.03) * random.uniform(2, 8) ** nearness), truth)


def draw_clean(random: Generator, scenes: Scenes) -> Case:
    """With noise at about 46 dB, so that any change shows as a loss."""
    truth = scenes.any_kind(random, SIDE, int(random.choice([1, 3])))[0].numpy()
    return Case(random.normal(truth, 0.005), truth)


def draw_artwork(random: Generator, scenes: Scenes) -> Case:
    """With no noise at all: a drawing, or a bar code over a photograph."""
    if random.random() < 0.3:
        truth = _draw_photograph(random, scenes) / 4 + 0.7 * random.integers(2, size=SIDE)
    else:
        truth = (drawings.drawing, drawings.page, drawings.shapes)[random.integers(3)](random, SIDE)
    truth = sensors.round_to_eight_bits(truth)
    return Case(truth, truth, families=("none",))


def draw_line_drawing(random: Generator, scenes: Scenes) -> Case:
    """Thin lines that are clipped at black, as in a scan, so that they have one value as pepper has."""
    pen = ImageDraw.Draw(page := Image.new("L", (SIDE, SIDE)))
    for _ in range(random.integers(1, 5)):
        corners = random.integers(SIDE, size=(2, 2))
        pen.line(corners.ravel().tolist(), 255)
        pen.rectangle(np.sort(corners, 0).ravel().tolist(), outline=255)
    paper = 0.5 + 0.4 * _draw_photograph(random, scenes, 1)
    is_ink = np.asarray(page) > 0
    return Case(_add_noise(random, paper, 0.01, 0.06) * ~is_ink, paper * ~is_ink)


def draw_pixel_art(random: Generator, scenes: Scenes) -> Case:
    """Enlarged eight times, so that its edges lie where those of a JPEG's blocks would."""
    truth = _draw_photograph(random, scenes)[:, ::8, ::8].repeat(8, 1).repeat(8, 2)
    return Case(_add_noise(random, truth, 0.005, 0.04), truth)


def draw_clipped(random: Generator, scenes: Scenes) -> Case:
    truth = (_draw_photograph(random, scenes) ** random.uniform(1, 3) * random.uniform(0.3, 1.5)).clip(0, 1)
    return Case(_add_noise(random, truth, 0.05, 0.25).clip(0, 1), truth)


def draw_pattern(random: Generator, scenes: Scenes) -> Case:
    phase = np.tensordot(random.uniform(-2.5, 2.5, 2), np.indices((SIDE, SIDE)), 1)
    truth = _draw_photograph(random, scenes) + log_uniform(random, 0.02, 0.2) * np.sin(phase)
    return Case(_add_noise(random, truth, 0.01, 0.08), truth)


def draw_fine_pattern(random: Generator, scenes: Scenes) -> Case:
    truth = patterns.draw_pattern(random, SIDE, _draw_photograph(random, scenes, 1))[: random.choice([1, 3])]
    return Case(_add_noise(random, truth, 0.005, 0.04), truth)


def draw_blurred_particles(random: Generator, scenes: Scenes) -> Case:
    centres = _mark_spots(random, random.uniform(0.03, 0.1)) * random.uniform(0.5, 2.5, (SIDE, SIDE))
    truth, kernel = 0.05 + ndimage.gaussian_filter(centres, random.uniform(0.6, 0.9)), random_kernel(random, 4).numpy()
    return Case(_add_noise(random, _blur(truth, kernel), 0.003, 0.02), truth, kernel)


def draw_grid_of_spots(random: Generator, scenes: Scenes) -> Case:
    is_spot, kernel = (
        (np.indices((SIDE, SIDE)) % random.choice([8, 9, 16]) == 3).all(0),
        random_kernel(random, 3).numpy(),
    )
    truth = 0.1 + ndimage.gaussian_filter(is_spot * random.uniform(2, 6, is_spot.shape), random.uniform(0.8, 1.2))[None]
    return Case(_add_noise(random, _blur(truth, kernel), 0.003, 0.02), truth, kernel)


def draw_small_print(random: Generator, scenes: Scenes) -> Case:
    pen, size = ImageDraw.Draw(page := Image.new("L", (SIDE, SIDE), 235)), int(random.integers(7, 12))
    for top in range(0, SIDE, size):
        pen.text((0, top), "".join(random.choice(list("etaoinshrdlucmfwyp TA"), 70)), 20, ImageFont.load_default(size))
    truth = np.asarray(page)[None] / 255
    return Case(_add_noise(random, truth, 0.005, 0.04), truth)


def draw_spots_on_black(random: Generator, scenes: Scenes) -> Case:
    """In 8 bits, so that the ground shows no noise."""
    truth, count = np.zeros((3, SIDE, SIDE)), int(log_uniform(random, 2, 80))
    truth[:, *random.integers(SIDE, size=(2, count))] = random.uniform(0.1, 1, (3, count))
    truth = ndimage.gaussian_filter(truth, log_uniform(random, 0.8, 4), axes=(1, 2))
    truth *= log_uniform(random, 0.05, 1) / truth.max()
    return Case(sensors.round_to_eight_bits(truth), truth)


def draw_heights(random: Generator, scenes: Scenes) -> Case:
    truth = patterns.draw_terrain(random, SIDE)[:1]
    return Case(_add_noise(random, truth, 0.001, 0.03), truth)


def draw_mosaic(random: Generator, scenes: Scenes, filters: tuple[str, ...]) -> Case:
    rows = filters[random.integers(len(filters))].split()
    colours = np.array([list(map(int, row)) for row in rows])[*np.indices((SIDE, SIDE)) % len(rows)][None]
    truth = np.take_along_axis(_draw_photograph(random, scenes, 3), colours, 0) * np.array([0.6, 1, 0.5])[colours]
    return Case(_add_noise(random, truth, 0.01, 0.08), truth)


def draw_single_photons(random: Generator, scenes: Scenes) -> Case:
    """Divided by a flat field, so that no two are quite alike."""
    truth = _draw_photograph(random, scenes, 1).clip(0) * log_uniform(random, 0.05, 1)
    response = random.normal(1, 0.03, truth.shape)
    return Case(random.poisson(truth * response) / response, truth)


def draw_counts(random: Generator, scenes: Scenes) -> Case:
    """Mostly zeros, and perhaps a few hot pixels."""
    scene = scenes.micrograph(random, SIDE).numpy().clip(0) ** 2
    truth = scene / scene.max() * log_uniform(random, 1, 30) + log_uniform(random, 0.02, 0.5)
    return Case(random.poisson(truth) + 50 * _mark_spots(random, random.choice([0, 0.002])), truth)


def draw_blurred_counts(random: Generator, scenes: Scenes) -> Case:
    """So dim that most pixels have no photon."""
    truth, kernel = (
        _draw_photograph(random, scenes) ** 2 * log_uniform(random, 0.1, 5),
        random_kernel(random, 8).numpy(),
    )
    return Case(_add_noise(random, random.poisson(_blur(truth, kernel).clip(0)), 0.002, 0.2), truth, kernel)


def draw_photometry(random: Generator, scenes: Scenes) -> Case:
    """Scored on the light in squares of 40 pixels, which should not change."""
    case = (draw_counts, draw_blurred_counts)[random.integers(2)](random, scenes)
    return case._replace(view=lambda x: x.reshape(len(x), 4, SIDE // 4, 4, -1).mean((2, 4)))


def draw_crowded_stars(random: Generator, scenes: Scenes) -> Case:
    count, stars = round(log_uniform(random, 300, 8000)), np.zeros((1, SIDE, SIDE))
    np.add.at(
        stars[0], tuple(random.integers(SIDE, size=(2, count))), random.random(count) ** -random.uniform(0.7, 1.1)
    )
    truth = 50 + log_uniform(random, 100, 1000) * ndimage.gaussian_filter(stars, random.uniform(0.9, 1.6))
    return Case(random.poisson(truth), truth)


def draw_bright_stars(random: Generator, scenes: Scenes) -> Case:
    """A few, on an empty sky whose noise is as strong as their own, or weaker."""
    stars = np.zeros((1, SIDE, SIDE))
    stars[0, *random.integers(SIDE, size=(2, 60))] = 30 * 1000 ** random.random(60) ** 2
    truth = ndimage.gaussian_filter(stars, random.uniform(0.9, 2))
    return Case(random.normal(truth, np.sqrt(1 + truth * log_uniform(random, 1e-3, 0.3))), truth)


def draw_high_range(random: Generator, scenes: Scenes) -> Case:
    """Scored on its logarithm, as it is seen."""
    light = np.where(_mark_patches(random, random.uniform(0.03, 0.4)), log_uniform(random, 10, 3000), 1)
    truth, looks = (_draw_photograph(random, scenes) + 0.05) * light * 100, log_uniform(random, 2, 200)
    picture = random.poisson(truth) if random.random() < 0.5 else truth * random.gamma(looks, 1 / looks, truth.shape)
    return Case(picture, truth, view=lambda x: np.log(np.maximum(x, truth.min() / 10)))


def draw_channels(random: Generator, scenes: Scenes) -> Case:
    """Three that have nothing to do with each other, or are in units of their own."""
    truth, gains = _draw_photograph(random, scenes, 3), np.exp(random.normal(0, 2, (3, 1, 1)))
    if random.random() < 0.5:
        truth, gains = np.concatenate([_draw_photograph(random, scenes, 1) for _ in range(3)]), np.ones((3, 1, 1))
    picture = np.stack([_add_noise(random, plane, 0.01, 0.1) for plane in truth])
    return Case(picture * gains, truth * gains, view=lambda x: x / gains)


def draw_jpeg(random: Generator, scenes: Scenes, has_kernel: bool) -> Case:
    truth, kernel = _draw_photograph(random, scenes), random_kernel(random, 8).numpy() if has_kernel else None
    picture = _add_noise(random, truth if kernel is None else _blur(truth, kernel), 0.001, 0.01)
    return Case(sensors.jpeg(picture, int(random.integers(15, 90)), 2), truth, kernel)


def draw_salt(random: Generator, scenes: Scenes) -> Case:
    case = draw_noisy(random, scenes)
    is_hit = _mark_spots(random, log_uniform(random, 0.005, 0.2))
    return case._replace(picture=np.where(is_hit, random.integers(2, size=is_hit.shape), case.picture.clip(0, 1)))


def draw_hot_pixels(random: Generator, scenes: Scenes) -> Case:
    case, is_hit = draw_either(random, scenes), _mark_spots(random, log_uniform(random, 2e-4, 5e-3))
    return case._replace(picture=case.picture + is_hit * np.exp(random.uniform(-2, 2, is_hit.shape)))


def draw_rays(random: Generator, scenes: Scenes) -> Case:
    case = draw_blurred(random, scenes)
    for _ in range(random.integers(3, 20)):
        steps = np.outer(random.uniform(-1, 1, 2), np.arange(random.integers(2, 10)))
        track = (random.integers(10, SIDE - 10, (2, 1)) + steps).astype(int)
        case.picture[:, *track] += log_uniform(random, 0.3, 5) * random.uniform(0.3, 1, track.shape[1])
    return case


def draw_dead_lines(random: Generator, scenes: Scenes) -> Case:
    case = draw_either(random, scenes)
    case.picture[..., random.integers(5, SIDE - 5, random.integers(1, 4))] = random.integers(2)
    return case


def draw_no_data(random: Generator, scenes: Scenes) -> Case:
    """Scored outside the holes, which come back as they were."""
    case, is_hole = draw_either(random, scenes), _mark_patches(random, log_uniform(random, 0.02, 0.3))
    picture = np.where(is_hole, random.choice([0, -9999]), case.picture + 0.3)
    return Case(picture, case.truth + 0.3, case.kernel, view=lambda x: x * ~is_hole)


def draw_lamps(random: Generator, scenes: Scenes) -> Case:
    case = draw_blurred(random, scenes)
    lamps = ndimage.maximum_filter(_mark_spots(random, 2e-4), (1, *random.integers(2, 8, 2)))
    lamps = lamps * log_uniform(random, 3, 50)
    return Case((case.picture + _blur(lamps, case.kernel)).clip(0, 1), (case.truth + lamps).clip(0, 1), case.kernel)


def draw_overexposed(random: Generator, scenes: Scenes) -> Case:
    scene, kernel = _draw_photograph(random, scenes), random_kernel(random, 10).numpy()
    scene = scene / np.quantile(scene, random.uniform(0.6, 0.95))
    return Case(_add_noise(random, _blur(scene, kernel), 0.003, 0.015).clip(0, 1), scene.clip(0, 1), kernel)


def draw_night(random: Generator, scenes: Scenes) -> Case:
    """Lamps whose streaks may or may not be saturated, behind a camera's curve and with a measured kernel."""
    kernel = random_kernel(random, 16)
    scene = _draw_photograph(random, scenes, 1) ** 2.2 * log_uniform(random, 0.03, 0.6)
    light = scene + shake.draw_lamps(random, SIDE, len(kernel))
    blurred, truth = (each.clip(0, 1) ** (1 / 2.2) for each in (_blur(light, kernel.numpy()), light))
    picture = np.where(blurred < 1, _add_noise(random, blurred, 0.003, 0.015), 1).clip(0, 1)
    return Case(picture, truth, perturb_kernel(random, kernel).numpy(), gamma=2.2)


def draw_far_star(random: Generator, scenes: Scenes) -> Case:
    """Scored far from the star."""
    case, star = draw_blurred(random, scenes), np.zeros((1, SIDE, SIDE))
    star[0, 20, 20] = log_uniform(random, 1e3, 1e6)
    return case._replace(picture=case.picture + _blur(star, case.kernel), view=lambda x: x[:, 60:])


def draw_overlay(random: Generator, scenes: Scenes) -> Case:
    """A part of it was never blurred, as a caption is not."""
    case, part = draw_blurred(random, scenes), np.s_[:, 20 : random.integers(30, 70), 20 : random.integers(50, 140)]
    if random.random() < 0.5:
        case.truth[part] = drawings.page(random, SIDE)[: len(case.truth)][part]
    case.picture[part] = case.truth[part]
    return case


def draw_partly_sharp(random: Generator, scenes: Scenes) -> Case:
    """As if a round part of it were in focus."""
    case, centre = draw_blurred(random, scenes), random.uniform(0, SIDE, (2, 1, 1))
    is_sharp = np.hypot(*np.indices((SIDE, SIDE)) - centre) < random.uniform(20, 80)
    return case._replace(picture=case.picture + is_sharp * (case.truth - _blur(case.truth, case.kernel)))


def draw_wrong_kernel(random: Generator, scenes: Scenes) -> Case:
    return draw_blurred(random, scenes)._replace(kernel=random_kernel(random, 8).numpy())


def draw_rough_kernel(random: Generator, scenes: Scenes) -> Case:
    """With so little noise that the kernel's error is the greater."""
    truth, kernel = _draw_photograph(random, scenes), random_kernel(random, 8)
    picture = _add_noise(random, _blur(truth, kernel.numpy()), 3e-4, 3e-3)
    return Case(picture, truth, perturb_kernel(random, kernel).numpy())


def draw_blurred_stripes(random: Generator, scenes: Scenes) -> Case:
    """Under a kernel that is a little wrong, they look like ringing."""
    truth = patterns.add_stripes(random, ndimage.gaussian_filter(_draw_photograph(random, scenes, 1), 0.5))
    kernel = shake.draw_kernels(random, random.uniform(14, 28))[0]
    picture = _add_noise(random, _blur(truth, kernel.numpy()), 0.001, 0.006)
    return Case(picture, truth, perturb_kernel(random, kernel).numpy())


def draw_tone_curve(random: Generator, scenes: Scenes) -> Case:
    """Blurred before a camera's curve, and given a measured kernel."""
    truth, kernel = _draw_photograph(random, scenes), random_kernel(random, 8)
    picture = _add_noise(random, _blur(truth**2.2, kernel.numpy()).clip(0) ** (1 / 2.2), 0.003, 0.01)
    return Case(picture.clip(0, 1), truth, perturb_kernel(random, kernel).numpy(), gamma=2.2)


def draw_points(random: Generator, scenes: Scenes, ground: str) -> Case:
    """Stars on a galaxy, beads on an empty ground, or a few cells and no points."""
    truth, spot = np.zeros((1, SIDE, SIDE)), np.zeros((15, 15))
    count = {"galaxy": random.integers(5, 80), "empty": random.integers(1, 12), "cells": 0}[ground]
    truth[0, *random.integers(SIDE, size=(2, count))] = log_uniform(random, 3e3, 3e6) * 100 ** -random.random(count)
    if ground == "galaxy":
        truth += draw_galaxy(random, SIDE) * log_uniform(random, 100, 5000)
    elif ground == "cells":
        outlines = ndimage.gaussian_filter(_mark_patches(random, 0.06).astype(float), 1)
        truth += 2000 * outlines * scenes.micrograph(random, SIDE).numpy()
    spot[7, 7], truth = 1, truth + log_uniform(random, 20, 300)
    kernel = ndimage.gaussian_filter(spot, random.uniform(1, 2))
    # The root gives faint stars and the ground their due.
    return Case(random.poisson(_blur(truth, kernel)), truth, kernel, view=lambda x: np.sqrt(np.maximum(x, 0)))


def draw_far_star_on_galaxy(random: Generator, scenes: Scenes) -> Case:
    case, star = draw_points(random, scenes, "galaxy"), np.zeros((1, SIDE, SIDE))
    star[0, 20, 20] = log_uniform(random, 1e7, 1e10)
    picture = case.picture + random.poisson(_blur(star, case.kernel))
    return case._replace(picture=picture, view=lambda x: case.view(x[:, 60:]))


def draw_stars_and_hot_pixels(random: Generator, scenes: Scenes) -> Case:
    stars = np.zeros((1, SIDE, SIDE))
    stars[0, *random.integers(SIDE, size=(2, 20))] = 300 * 100 ** random.random(20)
    truth = 20 + ndimage.gaussian_filter(stars, random.uniform(0.55, 1.3), axes=(1, 2))
    return Case(random.poisson(truth) + 300 * _mark_spots(random, log_uniform(random, 0.002, 0.03)), truth)


FAULTS: dict[str, Draw] = {
    "random": draw_case,
    "noisy": draw_noisy,
    "strong noise": draw_very_noisy,
    "uneven noise": draw_uneven_noise,
    "blurred": draw_blurred,
    "wide kernel": draw_widely_blurred,
    "nearly clean": draw_clean,
    "artwork": draw_artwork,
    "line drawing": draw_line_drawing,
    "pixel art": draw_pixel_art,
    "clipped noise": draw_clipped,
    "pattern": draw_pattern,
    "fine pattern": draw_fine_pattern,
    "blurred particles": draw_blurred_particles,
    "grid of spots": draw_grid_of_spots,
    "spots on black": draw_spots_on_black,
    "heights": draw_heights,
    "small print": draw_small_print,
    "raw mosaic": partial(draw_mosaic, filters=("01 12",)),
    "wide mosaic": partial(draw_mosaic, filters=("0011 0011 1122 1122", "110112 112110 201021 112110 110112 021201")),
    "single photons": draw_single_photons,
    "few counts": draw_counts,
    "few counts, blurred": draw_blurred_counts,
    "photometry": draw_photometry,
    "crowded stars": draw_crowded_stars,
    "bright stars": draw_bright_stars,
    "high range": draw_high_range,
    "unrelated channels": draw_channels,
    "JPEG": partial(draw_jpeg, has_kernel=False),
    "blurred JPEG": partial(draw_jpeg, has_kernel=True),
    **{name: partial(draw_case_with, fault=name) for name in ("stripes", "impulses", "mosaic", "far star")},
    "salt and pepper": draw_salt,
    "hot pixels": draw_hot_pixels,
    "stars and hot pixels": draw_stars_and_hot_pixels,
    "rays": draw_rays,
    "dead lines": draw_dead_lines,
    "no data": draw_no_data,
    "lamps": draw_lamps,
    "overexposed": draw_overexposed,
    "night": draw_night,
    "blurred far star": draw_far_star,
    "overlay": draw_overlay,
    "partly sharp": draw_partly_sharp,
    "wrong kernel": draw_wrong_kernel,
    "rough kernel": draw_rough_kernel,
    "blurred stripes": draw_blurred_stripes,
    "tone curve": draw_tone_curve,
    "galaxy": partial(draw_points, ground="galaxy"),
    "galaxy and far star": draw_far_star_on_galaxy,
    "beads": partial(draw_points, ground="empty"),
    "cells": partial(draw_points, ground="cells"),
}
