"""Reads from a state dict which network it was saved from, so that a layer of another design can take it."""

from typing import Any

from torch import Tensor

from .joint import BLOCK_LEVELS


def _count(state: dict[str, Tensor], pattern: str) -> int:
    """How many of `pattern` with 0, 1, 2 and so on are in the state."""
    return next(index for index in range(len(state) + 1) if pattern.format(index) not in state)


def has_enlarger(state: dict[str, Tensor]) -> bool:
    return "enlarger.retention" in state


def stored_shape(state_dict: dict[str, Tensor], prefix: str) -> dict[str, Any] | None:
    """The constructor's arguments, or None if this is not the whole state of a built-in design."""
    state = {name.removeprefix(prefix): value for name, value in state_dict.items() if name.startswith(prefix)}
    networks = _count(state, "networks.{}.stem.weight")
    if networks == 0 or "planner.head.bias" not in state:
        return None
    width = len(state["networks.0.stem.weight"])
    # The planner gives three steps and a code for each stage, and for the last data step.
    shape = {"stages": len(state["planner.head.bias"]) // (3 + width) - 1, "width": width, "shared": networks == 1}
    if "networks.0.retention" in state:
        blocks = _count(state, f"networks.{networks - 1}.blocks.{{}}.first.weight")
        design = "equivariant" if "planner.changes.0.bias" in state else "joint"
        depth = blocks - len(BLOCK_LEVELS[-1]) + 1
        return shape | {"depth": depth, "design": design, "enlarger": has_enlarger(state)}
    if "networks.0.recall.weight" in state:
        return shape | {"depth": _count(state, "networks.0.coarse.{}.first.weight"), "design": "compact"}
    return None
