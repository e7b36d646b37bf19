"""Moves a job that was planned on stored values into linear light, where a camera's blur is a convolution."""

import torch

from ..._estimation.noise.model import NoiseModel
from ..._estimation.pixels.scale import Scale
from ..._physics.tone import ToneCurve
from ..jobs import Job

_KNOTS = 7
# The errors of bright parts spread into dark ones, so no part counts as quieter than the curve is here.
_DARKEST_SHARE = 0.3


def to_linear_light(job: Job, curve: ToneCurve) -> Job:
    places = torch.linspace(0, 1, _KNOTS, dtype=torch.float64, device="cpu")
    stored = job.scale.offset + job.scale.unit * places
    light = curve.light(stored)
    scale = Scale(float(light[0]), float(light[-1] - light[0]))

    # Noise grows with the slope of the curve, taken over a short way.
    half_step, brighter = job.scale.unit / 50, stored.clamp_min(job.scale.offset + job.scale.unit * _DARKEST_SHARE)
    slopes = (curve.light(brighter + half_step) - curve.light(brighter - half_step)) / (2 * half_step)
    variances = job.noise.variance(places.reshape(1, 1, 1, -1))[:, :, 0]
    noise = NoiseModel(
        (light - scale.offset) / scale.unit,
        variances * (slopes * job.scale.unit / scale.unit) ** 2,
        job.noise.spectrum,
        luma_chroma=job.noise.luma_chroma,
    )
    floor = None if job.floor is None else scale.zero
    return job._replace(scale=scale, noise=noise, floor=floor, curve=curve)
