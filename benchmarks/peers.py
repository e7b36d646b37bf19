"""Other libraries' methods, as functions of (z, kernel, σ, setting) on (B, 1, H, W) tensors."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor


def _odd(kernel: Tensor | None) -> np.ndarray:
    """These libraries centre even kernels differently."""
    kernel = torch.ones(1, 1) if kernel is None else kernel
    return F.pad(kernel, (0, 1 - kernel.shape[1] % 2, 0, 1 - kernel.shape[0] % 2)).double().numpy()


def _each(function: Any, z: Tensor) -> Tensor:
    return torch.from_numpy(np.stack([function(image[0].double().numpy()) for image in z]))[:, None].float()


def bm3d(z: Tensor, kernel: Tensor | None, sigma: float, factor: float = 1.0) -> Tensor:
    np.trapz = np.trapezoid  # The package still uses the old name.
    import bm3d as package

    if kernel is None:
        return _each(lambda image: package.bm3d(image, factor * sigma), z)
    return _each(lambda image: package.bm3d_deblurring(image[..., None], factor * sigma, _odd(kernel)), z)


def ffdnet(weights: Path, dtype: torch.dtype = torch.float32, device: str = "cpu") -> Callable[[Tensor, float], Tensor]:
    """FFDNet (Zhang, Zuo and Zhang, 2018) from its published weights, for grey or for colour pictures."""
    with np.load(weights) as stored:
        layers = [
            (
                torch.from_numpy(stored[f"weight{index}"]).to(device, dtype),
                torch.from_numpy(stored[f"bias{index}"]).to(device, dtype),
            )
            for index in range(len(stored) // 2)
        ]
    layers = [(weight.contiguous(memory_format=torch.channels_last), bias) for weight, bias in layers]

    @torch.inference_mode()
    def denoised(z: Tensor, sigma: float) -> Tensor:
        height, width = z.shape[2:]
        x = F.pixel_unshuffle(F.pad(z, (0, width % 2, 0, height % 2), "replicate"), 2)
        x = torch.cat([x, torch.full_like(x[:, :1], sigma)], 1).contiguous(memory_format=torch.channels_last)
        for index, (weight, bias) in enumerate(layers):
            x = F.conv2d(x.relu_() if index else x, weight, bias, padding=1)
        return F.pixel_shuffle(x, 2)[..., :height, :width]

    return denoised


def wiener(z: Tensor, kernel: Tensor | None, sigma: float, balance: float) -> Tensor:
    from skimage.restoration import wiener as deconvolve

    return _each(lambda image: deconvolve(image, _odd(kernel), balance, clip=False), z)


def richardson_lucy(z: Tensor, kernel: Tensor | None, sigma: float, iterations: int, mode: str = "wrap") -> Tensor:
    from skimage.restoration import richardson_lucy as deconvolve

    # It assumes black beyond the frame, so it gets a padded picture.
    def padded(image: np.ndarray) -> np.ndarray:
        return deconvolve(np.pad(image.clip(1e-3), 32, mode), _odd(kernel), iterations)[32:-32, 32:-32]

    return _each(padded, z)


def deepinv_pgd(
    z: Tensor, kernel: Tensor | None, prior: str, weight: float, steps: int, padding: str = "circular"
) -> Tensor:
    """Proximal gradient descent with its FFT blur, which is the quicker. `prior` is one of:

    "wavelet"; "tv", with 20 inner steps; or "tuned tv", which is FISTA with fewer and far larger inner steps.
    """
    import deepinv

    taps = torch.from_numpy(_odd(kernel)).float()[None, None]
    physics: Any
    if kernel is None:
        physics = deepinv.physics.Denoising()
    elif padding == "circular":
        physics = deepinv.physics.BlurFFT(z.shape[1:], taps)
    else:
        physics = deepinv.physics.Blur(taps, padding=padding, use_fft=True)
    rows, columns = (size // 2 if padding == "valid" else 0 for size in taps.shape[2:])
    start = F.pad(z, (columns, columns, rows, rows), mode="replicate")
    accelerated = prior == "tuned tv" and kernel is not None
    penalty = (
        deepinv.optim.WaveletPrior(level=3, wv="db4") if prior == "wavelet" else deepinv.optim.TVPrior(n_it_max=20)
    )
    if prior == "tuned tv":
        penalty.TVModel = deepinv.models.TVDenoiser(tau=0.5 if accelerated else 0.1, n_it_max=5 if accelerated else 50)
    model = (deepinv.optim.FISTA if accelerated else deepinv.optim.PGD)(
        prior=penalty,
        data_fidelity=deepinv.optim.L2(),
        stepsize=1.0 if kernel is None or accelerated else 1.9,
        lambda_reg=weight,
        max_iter=1 if kernel is None else steps,
        custom_init=lambda *_: {"est": (start, start)},
    )
    with torch.no_grad():
        return model(z, physics)[..., rows : rows + z.shape[2], columns : columns + z.shape[3]]
