"""Deblur and denoise images in PyTorch with two-level non-stationary tight framelets."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._compat.pickles import register_former_modules

if TYPE_CHECKING:
    from ._adapters.deepinv import DeepinvDenoiser as DeepinvDenoiser
    from ._adapters.deepinv import DeepinvPrior as DeepinvPrior
    from ._adapters.deepinv import DeepinvReconstructor as DeepinvReconstructor
    from ._adapters.torchvision import RestoreTransform
    from ._estimate_kernel import estimate_kernel
    from ._estimation.noise.model import NoiseModel
    from ._estimation.noise.white import estimate_noise
    from ._files.kernels import load_kernel
    from ._filters.transform import FrameletCoefficients, FrameletTransform
    from ._layers.classical import TNTF
    from ._layers.learned import LearnedTNTF
    from ._layers.prior import FrameletPrior
    from ._layers.solution import Solution
    from ._physics.kernels.field import KernelField
    from ._physics.linear_operator import LinearOperator
    from ._physics.models import blur
    from ._restore import restore
    from ._terms.data_terms import L1, DataTerm, Poisson
    from ._terms.regularizer import Regularizer
    from ._warnings import RestorationWarning

__version__ = "0.3.0"

# The deepinv adapters are left out, so that a star import works without that extra.
__all__ = [
    "L1",
    "TNTF",
    "DataTerm",
    "FrameletCoefficients",
    "FrameletPrior",
    "FrameletTransform",
    "KernelField",
    "LearnedTNTF",
    "LinearOperator",
    "NoiseModel",
    "Poisson",
    "Regularizer",
    "RestorationWarning",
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
    "_filters.transform": ("FrameletCoefficients", "FrameletTransform"),
    "_layers.solution": ("Solution",),
    "_layers.classical": ("TNTF",),
    "_layers.learned": ("LearnedTNTF",),
    "_layers.prior": ("FrameletPrior",),
    "_physics.kernels.field": ("KernelField",),
    "_physics.models": ("blur",),
    "_estimation.noise.model": ("NoiseModel",),
    "_estimation.noise.white": ("estimate_noise",),
    "_physics.linear_operator": ("LinearOperator",),
    "_restore": ("restore",),
    "_terms.data_terms": ("L1", "DataTerm", "Poisson"),
    "_terms.regularizer": ("Regularizer",),
    "_warnings": ("RestorationWarning",),
}

register_former_modules(__name__)


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(import_module(f".{module}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
