"""deepinv's physics as forward models."""

from typing import Any, NamedTuple

import torch
from deepinv import physics as theirs
from torch import Tensor

from ..._physics.models import Blur, Downsampling, ForwardModel, GeneralOperator, Identity, ValidBlur
from ..._tensors.complex import to_complex, to_real_pairs
from .noise import read_noise


class Translation(NamedTuple):
    """A layer's arguments."""

    z: Tensor
    model: ForwardModel
    sigma: Tensor | None = None
    data_weights: Tensor | None = None


def _merge_channels(x: Tensor) -> Tensor:
    """deepinv repeats a mask or a kernel for each channel, which would rule out solving in luma and chroma."""
    return x[:, :1] if not x.requires_grad and torch.equal(x[:, :1].expand_as(x), x) else x


def _translate_blur(physics: Any) -> ForwardModel:
    kernel, padding = _merge_channels(physics.filter), getattr(physics, "padding", "circular")
    if padding == "valid":
        return ValidBlur(kernel)
    return Blur(kernel, padding if padding in ("circular", "reflect") else "unknown")


def _translate_downsampling(y: Tensor, physics: Any) -> ForwardModel | None:
    factor, padding = int(physics.factor), physics.padding
    fits = physics.imsize is None or list(physics.imsize[-2:]) == [factor * size for size in y.shape[2:]]
    if not (fits and padding in ("circular", "reflect")):
        return None
    kernel = y.real.new_ones(1, 1) if physics.filter is None else _merge_channels(physics.filter)
    return Downsampling(factor, 0, kernel, padding, "circular" if padding == "circular" else None)


def _find_exact_model(y: Tensor, physics: Any, colour: bool) -> tuple[ForwardModel | None, Tensor | None]:
    """And its data weights. The type must be the very one, since a subclass may be another operator."""
    kind = type(physics) if y.ndim == 4 else None
    if kind is theirs.Denoising:
        return Identity(), None
    if kind in (theirs.Blur, theirs.BlurFFT) and physics.filter is not None:
        return _translate_blur(physics), None
    if kind is theirs.Downsampling:
        return _translate_downsampling(y, physics), None
    if kind in (theirs.Inpainting, theirs.Demosaicing) and not physics.mask.requires_grad:
        mask = _merge_channels(physics.mask[(None,) * (4 - physics.mask.ndim)])
        # Where the channels have different gaps, only a general operator can be solved in luma and chroma.
        if ((mask == 0) | (mask == 1)).all() and not (colour and mask.shape[1] == 3):
            return Identity(), mask
    return None, None


def _translate_stack(y: Any, physics: Any, reads_noise: bool) -> Translation:
    """Its measurements, flattened and joined into one real vector for each image, each with its own noise."""
    parts, pairs = physics.physics_list, [to_real_pairs(each) for each in y]

    def join(tensors: list[Tensor]) -> Tensor:
        return torch.cat([each.expand_as(like).flatten(1) for each, like in zip(tensors, pairs, strict=True)], 1)

    def forward(x: Tensor) -> Tensor:
        return torch.cat([to_real_pairs(part.A(x)).flatten(1) for part in parts], 1)

    def adjoint(z: Tensor) -> Tensor:
        pieces = z.split([like[0].numel() for like in pairs], 1)
        pieces = tuple(piece.unflatten(1, like.shape[1:]) for piece, like in zip(pieces, pairs, strict=True))
        images = [
            part.A_adjoint(to_complex(piece) if given.is_complex() else piece)
            for part, piece, given in zip(parts, pieces, y, strict=True)
        ]
        return sum(images[1:], images[0])

    if not reads_noise:
        return Translation(join(pairs), GeneralOperator(forward, adjoint))
    values, sigmas, weights = [], [], []
    for part, real, given in zip(parts, pairs, y, strict=True):
        noise = read_noise(real, part.noise_model, (real != 0).to(real.dtype), is_image=False)
        values.append(noise.z)
        sigmas.append(noise.sigma / 2**0.5 if given.is_complex() else noise.sigma)
        weights.append(real.new_ones(()) if noise.valid is None else noise.valid)
    return Translation(join(values), GeneralOperator(forward, adjoint), join(sigmas), join(weights))


def translate_physics(y: Any, physics: Any, reads_noise: bool, colour: bool) -> Translation:
    if isinstance(physics, theirs.StackedLinearPhysics):
        return _translate_stack(y, physics, reads_noise)
    model, mask = _find_exact_model(y, physics, colour)
    if not reads_noise:
        return Translation(y, model or GeneralOperator(physics.A, physics.A_adjoint), None, mask)
    # An operator that masks leaves exact zeros.
    measured = (y != 0).to(y.real.dtype) if model is None else mask
    z, sigma, valid = read_noise(y, physics.noise_model, measured, is_image=model is not None)
    if colour and model is not None and sigma.shape[1] == 3 and sigma.shape[2:] == y.shape[2:]:
        sigma = sigma.square().mean(1, keepdim=True).sqrt()  # One map for all channels keeps the exact step.
    weights = mask if valid is None else valid if mask is None else valid * mask
    return Translation(z, model or GeneralOperator(physics.A, physics.A_adjoint), sigma, weights)
