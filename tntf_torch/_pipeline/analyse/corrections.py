"""Brings the noise into the form that the layers know, without stripes and nearly even, and plans the jobs there."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._estimation.noise.algebra import map_noise
from ..._estimation.noise.model import NoiseModel
from ..._estimation.noise.stabilising import Stabiliser, choose_stabilisers
from ..._estimation.noise.stripes import measure_offsets, measure_stripe_strength
from ..._tensors.dtypes import precise_dtype
from ..._tensors.host import to_device, to_host
from ..grouping import group_indices
from ..jobs import Job
from ..settings import Settings
from .noise import PictureContext
from .planning import plan_jobs
from .screening import Screening

# A given model is carried through a stabilising curve at this many levels.
_LEVELS = 9


def _transpose(x: Tensor | None) -> Tensor | None:
    return None if x is None else x.mT


def _measure_stripes(screening: Screening) -> Tensor:
    """(B, 2, C) on the host: the strength of the columns' offsets, and of the rows'."""
    values, invalid = screening.values, screening.invalid
    strengths = measure_stripe_strength(values, invalid), measure_stripe_strength(values.mT, _transpose(invalid))
    return torch.stack(to_host(*strengths), 1)


def _remove_stripes(screening: Screening, strengths: Tensor, contexts: Sequence[PictureContext]) -> Screening:
    values, invalid = screening.values.to(precise_dtype(screening.values.dtype)), screening.invalid
    for lines, strength in zip(("columns", "rows"), strengths.unbind(1), strict=True):
        if strength.any():
            offsets = measure_offsets(values, invalid, to_device(strength, values.device, values.dtype))
            values, strength = values - offsets, strength * to_host(offsets.flatten(2).any(2))[0]
        for context, size in zip(contexts, strength.amax(1).tolist(), strict=True):
            context.findings.notes.extend(
                [f"stripes: offsets of about {size:.3g} were taken from the {lines}"] * (size > 0)
            )
        values, invalid = values.mT, _transpose(invalid)
    return screening.with_values(values)


def _stabilise_context(context: PictureContext, curve: Stabiliser, peak: float) -> PictureContext:
    name = "logarithm" if curve.power == 1 else "square root"
    context.findings.notes.append(f"its noise grows so with the signal that its {name} is measured and solved")
    levels = curve.stored(torch.linspace(0, float(curve.light(torch.tensor(peak))), _LEVELS, dtype=torch.float64))
    if context.most_noise is not None:
        return context._replace(most_noise=map_noise(context.most_noise, levels, curve.light))
    if isinstance(context.noise, NoiseModel):
        return context._replace(noise=map_noise(context.noise, levels, curve.light))
    return context


def _plan_stabilised(screening: Screening, contexts: Sequence[PictureContext], settings: Settings) -> list[Job]:
    noise = contexts[0].noise
    may_grow = noise == "auto" or (isinstance(noise, NoiseModel) and noise.levels.shape[2] > 1)
    # A blur is linear in the values themselves, and the paper's setting has a scale of its own.
    if not (may_grow and all(context.kernel is None for context in contexts) and settings.method != "paper"):
        return plan_jobs(screening, contexts, settings)
    curves, jobs = choose_stabilisers(screening.values, screening.invalid), dict[int, Job]()
    if plain := [row for row, curve in enumerate(curves) if curve is None]:
        jobs |= zip(plain, plan_jobs(screening.part(plain), [contexts[n] for n in plain], settings), strict=True)
    if chosen := {row: curve for row, curve in enumerate(curves) if curve is not None}:
        part = screening.part(list(chosen))
        own = [
            _stabilise_context(contexts[n], chosen[n], stats.peak)
            for n, stats in zip(chosen, part.statistics(), strict=True)
        ]
        values = torch.stack(
            [
                curve.light(each.to(precise_dtype(each.dtype)))
                for curve, each in zip(chosen.values(), part.values, strict=True)
            ]
        )
        for row, job in zip(chosen, plan_jobs(part.with_values(values), own, settings), strict=True):
            jobs[row] = job._replace(curve=chosen[row], bias=None)
    return [jobs[row] for row in range(len(contexts))]


def plan_corrected_jobs(screening: Screening, contexts: Sequence[PictureContext], settings: Settings) -> list[Job]:
    if contexts[0].noise != "auto":
        return _plan_stabilised(screening, contexts, settings)
    strengths, jobs = _measure_stripes(screening), {}
    for is_striped, rows in group_indices(strengths.flatten(1).any(1).tolist()).items():
        part, own = screening.part(rows), [contexts[row] for row in rows]
        part = _remove_stripes(part, strengths[rows], own) if is_striped else part
        for row, values, job in zip(rows, part.values, _plan_stabilised(part, own, settings), strict=True):
            jobs[row] = job._replace(without_stripes=values) if is_striped else job
    return [jobs[row] for row in range(len(contexts))]
