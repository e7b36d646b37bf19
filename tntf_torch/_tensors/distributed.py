"""What a layer owes to `DistributedDataParallel`."""

import torch
import torch.distributed as dist
from torch import Tensor, nn


def touch_all_parameters(result: Tensor, module: nn.Module) -> Tensor:
    """The same values. In a process group, parameters that had no part in them get a gradient of zero.

    `DistributedDataParallel` waits for every parameter's gradient, and fails if one does not come.
    """
    if not (result.requires_grad and dist.is_available() and dist.is_initialized()):
        return result
    nothing = [parameter.flatten()[:0] for parameter in module.parameters() if parameter.requires_grad]
    return result + torch.cat(nothing).sum().to(result) if nothing else result
