"""The forward models: one class, in a file of its own, for each way that an image becomes a measurement."""

from .base import ForwardModel, StepOptions
from .blur import Blur, ValidBlur, blur, make_model
from .downsampling import Downsampling
from .identity import Identity
from .operator import GeneralOperator
from .varying_blur import VaryingBlur

__all__ = [
    "Blur",
    "Downsampling",
    "ForwardModel",
    "GeneralOperator",
    "Identity",
    "StepOptions",
    "ValidBlur",
    "VaryingBlur",
    "blur",
    "make_model",
]
