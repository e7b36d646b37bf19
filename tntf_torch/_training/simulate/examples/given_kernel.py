"""Examples for the check of a result whose kernel was given. It is mostly right, but not always, or not everywhere."""

from copy import deepcopy

import numpy as np
import torch
import torch.nn.functional as F
from numpy.random import Generator
from scipy import ndimage, special
from torch import Tensor

from ...._estimation.kernel.windows import pad_to_square
from ...._physics.models import Blur
from ...._pipeline.analyse.preparation import Request, prepare
from ...._pipeline.execute.pieces import Piece, load_batch
from ...._pipeline.execute.solving import deblur, make_check_inputs, shipped_layer
from ...._pipeline.restorer import Restorer
from ...._pipeline.verify.result_check import clear_rim
from ..blurs import perturb_kernel, random_kernel
from ..degradations import HELD_OUT, SCENES, degrade_at_random
from ..patterns import add_stripes, draw_grating
from ..scenes import Scenes
from ..sensors import log_uniform
from ..shake import draw_light

_Pair = tuple[np.ndarray, np.ndarray]
_SIDE, _CPU = 160, torch.device("cpu")
# Text and fine patterns look like ringing, and must not be taken for it.
_SCENES = SCENES | {"pattern": 0.3, "drawing": 0.25, "texture": 0.15, "sky": 0.1}
_PARTLY_BLURRED_SHARE, _WRONG_SHARE, _ROUGH_SHARE = 0.3, 0.12, 0.2
_HALO_SHARE, _HALO_REACH, _BOLD_SHARE = 0.2, 24, 0.2
_FAINT_NOISE_SHARE, _GRATING_SHARE, _STRIPED_SHARE, _LAMP_BLUR = 0.65, 0.12, 0.2, 20
_COLOUR_SHARE, _TONE_CURVE_SHARE, _OUTLIER_SHARE, _RIPPLES_SHARE = 0.25, 0.2, 0.08, 0.02


def _draw_region(random: Generator) -> np.ndarray:
    """From 0 to 1, with an edge that may be hard."""
    heights = ndimage.gaussian_filter(random.normal(size=(_SIDE, _SIDE)), random.uniform(12, 40))
    is_inside = heights > np.quantile(heights, 1 - log_uniform(random, 0.03, 0.7))
    return ndimage.gaussian_filter(is_inside.astype(np.float32), log_uniform(random, 0.3, 6))


def _record_any_noise(random: Generator, scenes: Scenes, planes: int, kernel: np.ndarray | None) -> _Pair:
    return degrade_at_random(random, scenes, _SIDE, planes, HELD_OUT, kernel, _SCENES)[:2]


def _embolden(random: Generator, scene: np.ndarray) -> np.ndarray:
    """With its detail raised to full contrast. Blur hides most of that, so even a right result is unlike its input."""
    fine, coarse = (ndimage.gaussian_filter(scene, random.uniform(*each), axes=(1, 2)) for each in ((0.3, 1), (3, 12)))
    detail = (fine - coarse) / ((fine - coarse).std() + 1e-6) + random.uniform(-0.8, 0.8)
    return special.expit(random.uniform(2, 8) * detail)


def _record_faint_noise(random: Generator, scenes: Scenes, planes: int, kernel: np.ndarray) -> _Pair:
    """Strong noise hides ringing, so most harm is done to pictures like these. Some have lamps and a tone curve."""
    if random.random() < _GRATING_SHARE:
        light, gamma = draw_grating(random, _SIDE), 1.0
    elif planes == 1 and random.random() < 0.6:
        light, gamma = draw_light(random, scenes, _SIDE, _LAMP_BLUR)
    else:
        light, gamma = _record_any_noise(random, scenes, planes, None)[1], 1
        light = light / max(1, float(light.max()))
    light = light.reshape(-1, _SIDE, _SIDE)
    light = _embolden(random, light) if random.random() < _BOLD_SHARE else light
    light = add_stripes(random, light) if random.random() < _STRIPED_SHARE else light
    blurred, scene = (each.clip(0, 1) ** (1 / gamma) for each in (ndimage.convolve(light, kernel[None]), light))
    picture = np.where(blurred < 1, random.normal(blurred, log_uniform(random, 0.002, 0.03)), 1).clip(0, 1)
    return picture.astype(np.float32), scene.astype(np.float32)


def _add_halo(random: Generator, kernel: Tensor) -> Tensor:
    """As scattered light gives. Undoing it changes much of the picture, and must not be taken for harm."""
    offsets, core = torch.arange(-_HALO_REACH, _HALO_REACH + 1.0).square(), pad_to_square(kernel)
    halo = (1 + (offsets[:, None] + offsets) / log_uniform(random, 3, 25) ** 2) ** -log_uniform(random, 1, 6)
    return torch.lerp(F.pad(core, [_HALO_REACH - len(core) // 2] * 4), halo / halo.sum(), random.uniform(0.1, 0.85))


def _draw_shot(random: Generator, scenes: Scenes) -> tuple[np.ndarray, np.ndarray, Tensor]:
    """The picture, its scene, and the kernel that the user gives."""
    reach, planes = int(random.integers(4, 17)), 3 if random.random() < _COLOUR_SHARE else 1
    kernel, sensor = random_kernel(random, reach), random.spawn(1)[0]
    if random.random() < _HALO_SHARE:
        kernel = _add_halo(random, random_kernel(random, 3) if random.random() < 0.6 else torch.ones(1, 1))
    camera = _record_faint_noise if random.random() < _FAINT_NOISE_SHARE else _record_any_noise

    def record(blur: Tensor) -> _Pair:
        return camera(deepcopy(sensor), scenes, planes, blur.numpy())

    picture, scene = record(kernel)
    if random.random() < _PARTLY_BLURRED_SHARE:
        other = torch.ones(1, 1) if random.random() < 0.7 else random_kernel(random, reach)
        picture = picture + _draw_region(random) * (record(other)[0] - picture)
    if random.random() < _OUTLIER_SHARE:
        is_hit = ndimage.maximum_filter(random.random((_SIDE, _SIDE)) < 5e-4, random.integers(1, 5, 2))
        picture = picture + is_hit * np.float32(log_uniform(random, 0.2, 3) * scene.std())
    if camera is _record_any_noise and random.random() < _TONE_CURVE_SHARE:
        white = np.float32(np.quantile(picture, 0.99) * random.uniform(0.7, 2))
        picture, scene = (np.sqrt((each / white).clip(0, 1) + 0.01) for each in (picture, scene))
    draw = random.random()
    if draw < _WRONG_SHARE:
        return picture, scene, random_kernel(random, reach)
    return picture, scene, perturb_kernel(random, kernel) if draw < _WRONG_SHARE + _ROUGH_SHARE else kernel


def _draw_ripples(random: Generator) -> Tensor:
    """In units of the picture's deviation. The solver seldom rings so badly, but the check must know it."""
    turn, (down, across) = random.uniform(0, np.pi), np.indices((_SIDE, _SIDE))
    wave = np.cos(random.uniform(0.6, 3) * (down * np.cos(turn) + across * np.sin(turn)))
    region = _draw_region(random) if random.random() < 0.6 else 1
    return torch.from_numpy(log_uniform(random, 0.3, 4) * wave * region).float()


@torch.no_grad()
def simulate_given_kernel(random: Generator, scenes: Scenes) -> Tensor:
    """(4, H, W), in grey: the check's three inputs, as `restore` would make them, and the scene."""
    while True:
        picture, scene, kernel = _draw_shot(random, scenes)
        request = Request(torch.from_numpy(picture), model=Blur(kernel[None, None].double()))
        for region, job in prepare([request], Restorer(_CPU).settings)[0].jobs[:1]:
            if job.may_reweight and not job.has_far_values and job.pixels.shape[1] == _SIDE:
                batch = load_batch(pieces := [Piece.whole(job)], _CPU)
                u = deblur(pieces, batch, shipped_layer("learned", None, "unknown", "auto", _CPU, "auto")).u
                truth = (torch.from_numpy(scene)[region][None] - job.scale.offset) / job.scale.unit
                z, u, reblurred = make_check_inputs(batch, u)
                u = u + z.std() * _draw_ripples(random) if random.random() < _RIPPLES_SHARE else u
                planes = z, u, z - clear_rim(z - reblurred, kernel[None, None]), truth
                return torch.cat([each.mean(1) for each in planes]).half()
