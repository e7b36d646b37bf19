"""Deblur and denoise images in PyTorch with two-level non-stationary tight framelets."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ._adapters.deepinv import DeepinvDenoiser as DeepinvDenoiser
    from ._adapters.deepinv import DeepinvPrior as DeepinvPrior
    from ._adapters.deepinv import DeepinvReconstructor as DeepinvReconstructor
    from ._adapters.torchvision import RestoreTransform
    from ._estimate_kernel import estimate_kernel
    from ._estimation.noise_model import NoiseModel
    from ._estimation.white_noise import estimate_noise
    from ._files.kernels import load_kernel
    from ._framelets import FrameletCoefficients, FrameletTransform
    from ._layers.base import Solution
    from ._layers.classical import TNTF
    from ._layers.learned import LearnedTNTF
    from ._layers.prior import FrameletPrior
    from ._model.blur import blur
    from ._model.operators import LinearOperator
    from ._restore import restore

__version__ = "0.2.0"

# The deepinv adapters are left out, so that a star import works without that extra.
__all__ = [
    "TNTF",
    "FrameletCoefficients",
    "FrameletPrior",
    "FrameletTransform",
    "LearnedTNTF",
    "LinearOperator",
    "NoiseModel",
    "RestoreTransform",
    "Solution",
    "blur",
    "estimate_kernel",
    "estimate_noise",
    "load_kernel",
    "restore",
]

# Each name is imported on first use, so that `tntf --help` does not wait for torch.
_MODULES = {
    "_adapters.deepinv": ("DeepinvDenoiser", "DeepinvPrior", "DeepinvReconstructor"),
    "_adapters.torchvision": ("RestoreTransform",),
    "_estimate_kernel": ("estimate_kernel",),
    "_files.kernels": ("load_kernel",),
    "_framelets": ("FrameletCoefficients", "FrameletTransform"),
    "_layers.base": ("Solution",),
    "_layers.classical": ("TNTF",),
    "_layers.learned": ("LearnedTNTF",),
    "_layers.prior": ("FrameletPrior",),
    "_model.blur": ("blur",),
    "_estimation.noise_model": ("NoiseModel",),
    "_estimation.white_noise": ("estimate_noise",),
    "_model.operators": ("LinearOperator",),
    "_restore": ("restore",),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(import_module(f".{module}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
