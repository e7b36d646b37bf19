"""The weights that come with the package. `_training/recipes/` makes them."""

from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import nn

from .kernel_error import KernelErrorPredictor
from .kernel_search import SearchNetwork
from .noise import NoiseNetwork
from .noise_check import NoiseCheckNetwork

_FOLDER = Path(__file__).with_name("weights")
RESTORATION_WEIGHTS = _FOLDER / "restoration.npz"
NOISE_WEIGHTS = _FOLDER / "noise.npz"
NOISE_CHECK_WEIGHTS = _FOLDER / "noise_check.npz"
KERNEL_SEARCH_WEIGHTS = _FOLDER / "kernel_search.npz"


def _load_frozen(network: nn.Module, path: Path, prefix: str, device: torch.device) -> None:
    with np.load(path) as archive:
        state = {name: torch.from_numpy(archive[prefix + name]) for name in network.state_dict()}
    network.float().requires_grad_(False).load_state_dict(state)
    network.to(device)


@cache
def load_noise_network(planes: int, device: torch.device) -> NoiseNetwork:
    """For 1 plane, or for the 3 of luma and chroma."""
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        network = NoiseNetwork(planes)
        _load_frozen(network, NOISE_WEIGHTS, f"{planes}/", device)
    return network


@cache
def load_noise_check_network(device: torch.device) -> NoiseCheckNetwork:
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        network = NoiseCheckNetwork()
        _load_frozen(network, NOISE_CHECK_WEIGHTS, "", device)
    return network


@cache
def load_kernel_networks(device: torch.device) -> tuple[SearchNetwork, KernelErrorPredictor]:
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]):
        network, error_predictor = SearchNetwork(), KernelErrorPredictor()
        _load_frozen(network, KERNEL_SEARCH_WEIGHTS, "search.", device)
        _load_frozen(error_predictor, KERNEL_SEARCH_WEIGHTS, "error_predictor.", device)
    return network, error_predictor
