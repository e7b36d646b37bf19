"""Those arguments of `restore` that decide what is solved."""

from dataclasses import dataclass
from typing import Literal

from .._checks import check_option, check_sign
from .._estimation.noise_model import NoiseModel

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

    def __post_init__(self) -> None:
        check_option("method", self.method, METHODS)
        check_sign("strength", self.strength, allow_zero=False)
        if self.data_range is not None:
            check_sign("data_range", self.data_range, allow_zero=False)


def check_noise(noise: object, sigma: object) -> None:
    if not isinstance(noise, NoiseModel):
        if not (isinstance(noise, str) and noise in ("auto", "white")):
            raise ValueError(
                f"noise must be 'auto', 'white' or a NoiseModel, and a level goes in sigma; got {noise!r:.60}"
            )
    elif sigma is not None:
        raise ValueError("a noise model takes sigma's place, so sigma must be None; got both")
