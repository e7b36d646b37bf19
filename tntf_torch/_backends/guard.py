"""Under "auto", each Triton operation is compared with its definition just before it is first used."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache

import torch
from torch import Tensor

from .._tensors.internals import force_autograd, is_tracing
from .._tensors.modes import needs_grad
from .conv import Ascent, Conv
from .failures import TritonError
from .fused import Fused, InPlace

_IMAGES, _BANDS, _STEPS, _RULE, _WEIGHTS = (
    (1, 2, 19, 37),
    (1, 2, 12, 19, 37),
    (1, 2, 1, 1),
    (1, 2, 10, 3),
    (1, 2, 10, 19, 37),
)
_HALVED_WEIGHTS = 1, 2, 10, 10, 19
_TOLERANCES = {torch.float32: 1e-3, torch.float64: 1e-6}

Trial = Callable[..., Sequence[Tensor]]
"""Runs one operation, given the back end, a source of random tensors by shape, and the operation's flags."""
Draw = Callable[[tuple[int, ...]], Tensor]


def _ascent(draw: Draw) -> Ascent:
    return Ascent(draw(_IMAGES), draw(_IMAGES), draw(_IMAGES), draw(_BANDS), draw(_STEPS))


def _ascend(operations: Conv, draw: Draw) -> Sequence[Tensor]:
    return [operations.ascend(draw(_IMAGES), draw(_BANDS), draw(_STEPS))]


def _dual_descent(operations: Conv, draw: Draw, is_halved: bool) -> Sequence[Tensor]:
    return operations.dual_descent(_ascent(draw), draw(_HALVED_WEIGHTS if is_halved else _WEIGHTS), draw(_STEPS))


def _adaptive_descent(operations: Conv, draw: Draw, hold: bool) -> Sequence[Tensor]:
    return operations.adaptive_descent(_ascent(draw), draw(_RULE), draw(_STEPS), hold)


def _fourier_step(operations: Conv, draw: Draw, is_shared: bool, reblur: bool) -> Sequence[Tensor]:
    shapes = _IMAGES, _IMAGES, (1, 1, *_IMAGES[2:]) if is_shared else _IMAGES
    v, z, kernel = (torch.complex(draw(shape), draw(shape)) for shape in shapes)
    return [torch.view_as_real(each) for each in operations.fourier_step(v, z, kernel, draw(_STEPS), reblur)]


def _outcome(trial: Trial, operations: Conv, like: Tensor, backward: bool, flags: tuple[Hashable, ...]) -> list[Tensor]:
    generator, inputs = torch.Generator().manual_seed(0), []

    def draw(shape: tuple[int, ...]) -> Tensor:
        inputs.append(torch.rand(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device))
        return inputs[-1].requires_grad_(backward)

    results = list(trial(operations, draw, *flags))
    loss = torch.stack([result.square().sum() for result in results[:2]]).sum()
    return [*results, *(torch.autograd.grad(loss, inputs) if backward else ())]


@cache
def compare(trial: Trial, device: torch.device, dtype: torch.dtype, backward: bool, *flags: Hashable) -> None:
    """Raises a `TritonError` unless the two agree. Only the kernels that this variant needs are compiled."""
    like, tolerance = torch.empty(0, dtype=dtype, device=device), _TOLERANCES[dtype]
    try:
        with (
            force_autograd(),
            torch.autograd.graph.saved_tensors_hooks(lambda x: x.detach(), lambda x: x),  # apart from any checkpoint
        ):
            got, expected = (_outcome(trial, each, like, backward, flags) for each in (Fused(engine="triton"), Conv()))
            torch.testing.assert_close(got, expected, rtol=tolerance, atol=tolerance)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:  # Drivers and compilers fail in many ways, and "conv" serves in all of them.
        raise TritonError(device, error) from error


def compare_once(trial: Trial, tensors: Sequence[Tensor], *flags: Hashable) -> None:
    like = tensors[0]
    if not is_tracing() and not (like.is_cuda and torch.cuda.is_current_stream_capturing()):
        compare(trial, like.device, like.dtype.to_real(), needs_grad(*tensors), *flags)


@dataclass(frozen=True)
class Guarded(Fused):
    def ascend(self, x: Tensor, s: Tensor, step: Tensor) -> Tensor:
        compare_once(_ascend, (x, s, step))
        return super().ascend(x, s, step)

    def dual_descent(self, ascent: Ascent, weights: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor]:
        compare_once(_dual_descent, (*ascent, weights, gamma), weights.shape[-2:] != ascent.u.shape[-2:])
        return super().dual_descent(ascent, weights, gamma)

    def adaptive_descent(
        self, ascent: Ascent, rule: Tensor, gamma: Tensor, hold: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        compare_once(_adaptive_descent, (*ascent, rule, gamma), hold)
        return super().adaptive_descent(ascent, rule, gamma, hold)

    def fourier_step(self, v: Tensor, z: Tensor, kernel: Tensor, step: Tensor, reblur: bool) -> list[Tensor]:
        compare_once(_fourier_step, (v, z, kernel, step), kernel.shape[:2] == (1, 1), reblur)
        return super().fourier_step(v, z, kernel, step, reblur)


@dataclass(frozen=True)
class GuardedInPlace(Guarded, InPlace):
    pass
