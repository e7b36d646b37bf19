"""The modules of a learned layer, for each design. Their names are the keys of stored state dicts."""

from copy import deepcopy

from torch import nn

from .compact import CompactStage
from .joint import JOINT_DESIGNS, PLANE_FEATURES, ContextEncoder, make_joint_stages, make_super_resolution_stage
from .planner import Planner


def build_networks(
    stages: int,
    width: int,
    depth: int,
    shared: bool = True,
    design: str = "compact",
    enlarger: bool = False,
    network: nn.Module | None = None,
) -> dict[str, nn.Module]:
    """The arguments are those of `LearnedTNTF`."""
    if design in JOINT_DESIGNS:
        planner = Planner(stages, width, PLANE_FEATURES, reads_iterations=design == "equivariant")
        joint = make_joint_stages(design, stages, width, depth)
        modules = {"planner": planner, "networks": nn.ModuleList(joint), "briefing": ContextEncoder(width)}
        return modules | {"enlarger": make_super_resolution_stage(joint[-1])} if enlarger else modules
    planner = Planner(stages, width if network is None else 0)
    first = CompactStage(width, depth) if network is None else network
    copies = [deepcopy(first) for _ in range(0 if shared else stages - 1)]
    return {"planner": planner, "networks": nn.ModuleList([first, *copies])}
