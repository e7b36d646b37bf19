"""Those arguments of `restore` that decide what is solved."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import torch

from .._checks import check_count, check_option, check_sign
from .._estimation.kernel.search.coarse_to_fine import LARGEST_WINDOW
from .._estimation.noise.model import NoiseModel
from .._physics.tone import Gamma, check_gamma

Method = Literal["auto", "fast", "learned", "tntf", "paper"]
METHODS = get_args(Method)
NETWORK_METHODS = ("fast", "learned")
Noise = Literal["auto", "white"] | NoiseModel


@dataclass(frozen=True)
class SearchOptions:
    """For a kernel that is searched for."""

    size: int | None = None
    region: tuple[int, ...] | None = None
    """Left, top, width and height."""
    field: bool | None = None
    """Whether it may vary across the picture. None allows that, unless a single kernel is refined."""

    def __post_init__(self) -> None:
        if self.size is not None:
            check_count("the kernel's size", self.size, minimum=3)
            if self.size > LARGEST_WINDOW:
                raise ValueError(
                    f"the kernel's size must be at most {LARGEST_WINDOW}; got {self.size}. Reduce the picture first"
                )
        if self.region is not None:
            if not isinstance(self.region, Sequence) or len(self.region) != 4:
                raise ValueError(f"region must be (left, top, width, height) in pixels; got {self.region!r:.60}")
            for name, value, least in zip(("left", "top", "width", "height"), self.region, (0, 0, 1, 1), strict=True):
                check_count(f"the region's {name}", value, minimum=least)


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
    search: SearchOptions = SearchOptions()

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
    if settings.search != SearchOptions() and not (settings.refine_kernel or is_auto(kernel)):
        raise ValueError(
            "a region and a kernel size guide the search, so they need the kernel 'auto', or one to refine"
        )


def check_noise(noise: object, sigma: object) -> None:
    if not isinstance(noise, NoiseModel):
        if not (isinstance(noise, str) and noise in ("auto", "white")):
            raise ValueError(
                f"noise must be 'auto', 'white' or a NoiseModel, and a level goes in sigma; got {noise!r:.60}"
            )
    elif sigma is not None:
        raise ValueError("a noise model takes sigma's place, so sigma must be None; got both")
