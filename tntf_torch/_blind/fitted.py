"""The networks of the kernel search, with their fitted weights."""

from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import nn

from .critic import Critic
from .network import SearchNetwork

FITTED_WEIGHTS = Path(__file__).with_name("networks.npz")


@cache
def fitted_networks(device: torch.device) -> tuple[SearchNetwork, Critic]:
    with torch.inference_mode(False), torch.random.fork_rng(devices=[]), np.load(FITTED_WEIGHTS) as archive:
        network, critic = SearchNetwork(), Critic()
        both = nn.ModuleDict({"search": network, "critic": critic}).float().requires_grad_(False)
        both.load_state_dict({name: torch.from_numpy(archive[name]) for name in both.state_dict()})
        both.to(device)
        return network, critic
