"""The errors of a picture's kernel and of its compression, which the solver must allow for as if they were noise."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._estimation.kernel.mismatch import unexplained_deviation
from ..._estimation.noise.algebra import concatenate_noise_models, noise_to_device, typical_sigma
from ..._estimation.noise.compression import estimate_quantisation_error, find_block_edges, sample_patches
from ..._estimation.noise.model import NoiseModel
from ..._estimation.pixels.scale import Scale
from ..._physics.tone import ToneCurve
from ..._tensors.host import to_host
from ..cores import use_all_cores
from .noise import PictureContext, gather_kernels
from .screening import Screening

# No kernel is known so well that less noise serves than this share of the picture's deviation.
LEAST_KERNEL_ERROR = 0.02
# Where block edges alone show the compression, smoothing them by more than this beyond the noise would take texture.
_MOST_DEBLOCKING = 0.016
# Warn when the kernel's error exceeds this share of the picture's deviation.
_WRONG_KERNEL = 0.08
# Beyond this share, deblurring would ring, and allowing for the error would erase the picture. So it is only denoised.
_USELESS_KERNEL = 0.5
# For a kernel that was searched for, a σ above this share of the deviation smooths away more than it repairs.
MOST_SEARCH_ERROR = 0.06


def _unexplained_in_light(
    screening: Screening, scales: Sequence[Scale], curves: Sequence[ToneCurve], kernels: Tensor, variance: Tensor
) -> Tensor:
    """A tone curve fills the kernel's notches, so they are looked for in the light, on a like scale."""
    light = torch.stack([curve.light(each.float()) for curve, each in zip(curves, screening.values, strict=True)])
    ends = [
        curve.light(torch.tensor([low, low + unit])).tolist() for curve, (low, unit) in zip(curves, scales, strict=True)
    ]
    return unexplained_deviation(light, screening.invalid, [Scale(a, b - a) for a, b in ends], kernels, variance)


@use_all_cores()
def estimate_model_errors(
    screening: Screening, contexts: Sequence[PictureContext], scales: Sequence[Scale], noises: Sequence[NoiseModel]
) -> Tensor:
    """(B, C): the σ that covers compression and an inexact kernel, on the working scale. Infinite if none can."""
    values, invalid, planes = screening.values, screening.invalid, screening.values.shape[1]
    sample = sample_patches(values, invalid, scales)
    grey = sample.mean(1)
    compression, origins = find_block_edges(grey, has_seams=sample.shape != values.shape)
    # Only a convolution's spectrum says what the picture cannot hold.
    if contexts[0].kernel is None or not contexts[0].model.is_convolution:
        most = torch.tensor([_MOST_DEBLOCKING + typical_sigma(noise) for noise in noises], device="cpu")
        edges, quantised = to_host(compression, estimate_quantisation_error(sample, origins))
        sigmas = torch.where(quantised > 0, math.sqrt(planes) * quantised, edges.minimum(most))
        return sigmas[:, None].expand(-1, planes)

    noise = noise_to_device(concatenate_noise_models(noises), values.device)
    variance = noise.variance(grey[:, None, ::4, ::4])[:, 0].nanmean((1, 2)).nan_to_num()
    strongest = variance * (1 if noise.spectrum is None else noise.spectrum[:, 0].amax((1, 2))) + compression**2
    kernels = gather_kernels(contexts, values.device)
    # The mean of three channels is the luma over √3.
    unexplained = unexplained_deviation(values, invalid, scales, kernels, strongest / planes)
    if curves := [context.curve for context in contexts if context.curve and not context.kernel_error]:
        unexplained = unexplained.minimum(_unexplained_in_light(screening, scales, curves, kernels, strongest / planes))
    unexplained, compression = to_host(unexplained, compression)
    deviation = compression.new_tensor(
        [s.deviation / scale.unit for s, scale in zip(screening.statistics(), scales, strict=True)]
    )
    for row, (context, share) in enumerate(zip(contexts, (unexplained / deviation).tolist(), strict=True)):
        # A kernel that was searched for has been judged by its result.
        if share > _WRONG_KERNEL and not context.kernel_error:
            message = "it holds detail that this kernel would have removed, so the kernel is probably wrong"
            if share > _USELESS_KERNEL and not context.sigma:
                unexplained[row], message = math.inf, f"{message}; it was only denoised, as sigma was not given"
            context.findings.warn("wrong-kernel", message)
    searched = compression.new_tensor(
        [context.kernel_error / scale.unit for context, scale in zip(contexts, scales, strict=True)]
    )
    unexplained = unexplained.where(searched == 0, unexplained.maximum(searched).minimum(MOST_SEARCH_ERROR * deviation))
    least = compression.maximum(LEAST_KERNEL_ERROR * deviation)
    # Chroma has about half the contrast of the mean.
    return torch.outer(unexplained, least.new_tensor([math.sqrt(planes), 0.5, 0.5][:planes])).maximum(least[:, None])
