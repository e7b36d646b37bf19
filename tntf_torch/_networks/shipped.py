"""The weights that come with the package. `_training/recipes/` makes them."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from torch import nn

from .estimation.deblurring_check import DeblurringCheckNetwork
from .estimation.kernel_error import KernelErrorPredictor
from .estimation.kernel_search import SearchNetwork
from .estimation.noise import NoiseNetwork
from .estimation.noise_check import NoiseCheckNetwork
from .volume import VolumeNetworks

Network = TypeVar("Network", bound=nn.Module)
_FOLDER = Path(__file__).with_name("weights")
RESTORATION_WEIGHTS = _FOLDER / "restoration.npz"
NOISE_WEIGHTS = _FOLDER / "noise.npz"
NOISE_CHECK_WEIGHTS = _FOLDER / "noise_check.npz"
KERNEL_SEARCH_WEIGHTS = _FOLDER / "kernel_search.npz"
NARROW_KERNEL_SEARCH_WEIGHTS = _FOLDER / "kernel_search_narrow.npz"
DEBLURRING_CHECK_WEIGHTS = _FOLDER / "deblurring_check.npz"
GIVEN_KERNEL_CHECK_WEIGHTS = _FOLDER / "given_kernel_check.npz"
VOLUME_WEIGHTS = _FOLDER / "volume.npz"


def _load_frozen(build: Callable[[], Network], path: Path, prefix: str, device: torch.device) -> Network:
    """Building it must not move the caller's random state."""
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]), np.load(path) as archive:
        network = build().float().requires_grad_(False)
        network.load_state_dict({name: torch.from_numpy(archive[prefix + name]) for name in network.state_dict()})
        return network.to(device)


@cache
def load_noise_network(planes: int, device: torch.device) -> NoiseNetwork:
    """For 1 plane, or for the 3 of luma and chroma."""
    return _load_frozen(partial(NoiseNetwork, planes), NOISE_WEIGHTS, f"{planes}/", device)


@cache
def load_noise_check_network(device: torch.device) -> NoiseCheckNetwork:
    return _load_frozen(NoiseCheckNetwork, NOISE_CHECK_WEIGHTS, "", device)


@cache
def load_kernel_networks(device: torch.device, is_narrow: bool) -> tuple[SearchNetwork, KernelErrorPredictor]:
    path = NARROW_KERNEL_SEARCH_WEIGHTS if is_narrow else KERNEL_SEARCH_WEIGHTS
    return (
        _load_frozen(SearchNetwork, path, "search.", device),
        _load_frozen(KernelErrorPredictor, path, "error_predictor.", device),
    )


@cache
def load_deblurring_check_network(device: torch.device, is_given: bool) -> DeblurringCheckNetwork:
    """For a kernel that the user gave, or for one that was searched for."""
    path = GIVEN_KERNEL_CHECK_WEIGHTS if is_given else DEBLURRING_CHECK_WEIGHTS
    return _load_frozen(partial(DeblurringCheckNetwork, is_given), path, "", device)


@cache
def load_volume_networks(device: torch.device) -> VolumeNetworks:
    return _load_frozen(VolumeNetworks, VOLUME_WEIGHTS, "", device)
