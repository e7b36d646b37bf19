"""The joint stages' operations on the fused back ends. `operations.py` has their definitions."""

import torch
from torch import Tensor

from ..._backends.conv import Conv
from ..._backends.fused import Fused, InPlace
from ..._backends.guard import Guarded, compare_once
from ..._tensors.modes import can_read
from ..joint import JointStage
from ..operations import Operations, StageContext
from .on_cpu import NumbaOperations
from .on_gpu import MAX_WIDTH, TritonOperations, try_operations


def choose_operations(backend: Conv, like: Tensor, stage: JointStage, context: StageContext) -> Operations:
    """For stages as wide as this one."""
    width = len(stage.retention)
    if not isinstance(backend, Fused) or like.dtype != torch.float32:
        return Operations()
    if backend.engine == "numba":
        return NumbaOperations(isinstance(backend, InPlace)) if can_read(like) else Operations()
    if not isinstance(backend, InPlace) or width > MAX_WIDTH:
        return Operations()
    if isinstance(backend, Guarded):
        maps = context.relative_sigma is not None, context.correction_scale is not None
        compare_once(try_operations, [like], width, stage.feature_limit, context.planes, *maps)
    return TritonOperations()
