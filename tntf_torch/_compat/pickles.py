"""The modules that pickles made with a release name, for classes and functions that have since moved."""

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

# For each former module: where each of its names is now. Both are within the package.
_MOVED = {
    "_estimation.noise_model": {"NoiseModel": "_estimation.noise.model:NoiseModel"},
    "_estimation.white_noise": {"estimate_noise": "_estimation.noise.white:estimate_noise"},
    "_framelets": {
        "FrameletCoefficients": "_filters.transform:FrameletCoefficients",
        "FrameletTransform": "_filters.transform:FrameletTransform",
    },
    "_layers.joint_network": {"Briefing": "_networks.joint:ContextEncoder", "JointStage": "_networks.joint:JointStage"},
    "_layers.network": {
        "Planner": "_networks.planner:Planner",
        "Residual": "_networks.blocks:Residual",
        "_Residual": "_networks.blocks:Residual",
        "ThresholdNetwork": "_networks.compact:CompactStage",
    },
    "_model": {},
    "_model.blur": {"blur": "_physics.models.blur:blur"},
    "_model.noise": {"estimate_noise": "_estimation.noise.white:estimate_noise"},
    "_model.operators": {
        "Downsampling": "_compat.downsampling:ReleasedDownsampling",
        "LinearOperator": "_physics.linear_operator:LinearOperator",
    },
    "_model.terms": {"State": "_solver.pd3o:State"},
    "_pipeline.restore": {"restore": "_restore:restore"},
}


class _FormerModule(ModuleType):
    """It imports nothing until a pickle asks for one of its names."""

    def __getattr__(self, name: str) -> Any:
        package, _, former = self.__name__.partition(".")
        if name not in _MOVED[former]:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        module, attribute = _MOVED[former][name].split(":")
        return getattr(import_module(f"{package}.{module}"), attribute)


def register_former_modules(package: str) -> None:
    for former in _MOVED:
        module = sys.modules[f"{package}.{former}"] = _FormerModule(f"{package}.{former}")
        module.__path__ = []
