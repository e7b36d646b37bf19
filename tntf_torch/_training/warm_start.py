"""Starts a layer of one joint design from trained weights of the other."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._layers.learned import Design, LearnedTNTF
from .._networks.blocks import Residual

# A unit that is on at less than this share of the pixels gets too little gradient to recover.
_LEAST_ACTIVE = 0.01


@torch.no_grad()
def change_design(source: LearnedTNTF, design: Design) -> LearnedTNTF:
    """A layer that starts out giving nearly the same."""
    assert source._shape is not None
    shape: dict[str, Any] = source._shape | {"design": design}
    layer = LearnedTNTF(**shape)
    layer._networks_as_dict().load_state_dict(source._networks_as_dict().state_dict(), strict=False)
    if source._design == "joint":
        # Steps beyond the stages read the plan's last row, of which the joint design trains only γ.
        for parameter in layer.planner.head.parameters():
            rows = parameter.unflatten(0, (layer.stages + 1, -1))
            rows[-1, 1:] = rows[-2, 1:]
    return layer


@torch.no_grad()
def revive_dead_units(layer: LearnedTNTF, apply_to_samples: Callable[[], object]) -> None:
    """Gives new filters to the units of the residual blocks that are hardly ever on. They start with no effect."""
    seen: dict[nn.Module, list[Tensor]] = defaultdict(list)

    def record(block: Residual, inputs: tuple[Tensor], _: Tensor) -> None:
        means, is_on = inputs[0].mean((0, 2, 3)), block.first(inputs[0]) > 0
        seen[block].append(torch.cat([means, is_on.float().mean((0, 2, 3))]))

    blocks = [module for module in layer.modules() if isinstance(module, Residual)]
    hooks, backend, layer.backend = [block.register_forward_hook(record) for block in blocks], layer.backend, "conv"
    apply_to_samples()
    layer.backend = backend
    for hook, block in zip(hooks, blocks, strict=True):
        hook.remove()
        if block in seen:
            means, active = torch.stack(seen[block]).mean(0).split(block.first.weight.shape[1::-1])
            fresh, is_dead = nn.Conv2d(len(means), len(active), 3).weight, active < _LEAST_ACTIVE
            block.first.weight[is_dead] = fresh[is_dead]
            block.get_parameter("first.bias")[is_dead] = -(fresh.sum((2, 3)) @ means)[is_dead]
            block.second.weight[:, is_dead] = 0
