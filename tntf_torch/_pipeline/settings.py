"""Those arguments of `restore` that decide what is solved."""

from dataclasses import dataclass
from typing import Literal

import torch

from .._checks import check_option, check_sign
from .._estimation.noise.model import NoiseModel
from .._physics.tone import Gamma, check_gamma

Method = Literal["auto", "learned", "tntf", "paper"]
METHODS = ("auto", "learned", "tntf", "paper")
Noise = Literal["auto", "white"] | NoiseModel


@dataclass(frozen=True)
class Settings:
    method: str = "auto"
    strength: float = 1.0
    data_range: float | None = None
    clip: bool | None = None
    own_weights: bool = False
    refine_kernel: bool = False
    gamma: Gamma | None = None
    device: torch.device | None = None
    """Where a kernel is searched for. None is where the picture is."""
    backend: str = "auto"

    def __post_init__(self) -> None:
        check_option("method", self.method, METHODS)
        check_sign("strength", self.strength, allow_zero=False)
        if self.data_range is not None:
            check_sign("data_range", self.data_range, allow_zero=False)
        if self.gamma is not None:
            check_gamma(self.gamma)


def is_auto(kernel: object) -> bool:
    """Whether a `kernel` argument asks for a search. A file of that name is given as ./auto."""
    return isinstance(kernel, str) and kernel.strip().lower() == "auto"


def check_refinement(settings: Settings, kernel: object) -> None:
    if settings.refine_kernel and kernel is None:
        raise ValueError("there is no kernel to refine; give a rough one, or 'auto' to find one from nothing")


def check_noise(noise: object, sigma: object) -> None:
    if not isinstance(noise, NoiseModel):
        if not (isinstance(noise, str) and noise in ("auto", "white")):
            raise ValueError(
                f"noise must be 'auto', 'white' or a NoiseModel, and a level goes in sigma; got {noise!r:.60}"
            )
    elif sigma is not None:
        raise ValueError("a noise model takes sigma's place, so sigma must be None; got both")
