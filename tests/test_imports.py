"""Imports run one way, down the table in docs/contributing.md."""

import ast
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

ROOT = Path(__file__).parents[1]
LAYOUT = re.findall(r"^\| `(_\w+)", (ROOT / "docs" / "contributing.md").read_text("utf-8"), re.MULTILINE)
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "tntf_torch").rglob("*.py")
    if path.parent.name != "tntf_torch" or not path.name.startswith("__")
}


def imported_by(module):
    """The package's modules that this one imports, at any depth of its code."""
    path, found = SOURCES[module], set()
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            source = resolve_name("." * node.level + (node.module or ""), package)
            found |= {f"{source}.{name.name}" if f"{source}.{name.name}" in SOURCES else source for name in node.names}
    return found & set(SOURCES)


def find_rank(module):
    return LAYOUT.index(module.split(".")[1])


def test_no_import_goes_up():
    assert [
        (module, other) for module in SOURCES for other in imported_by(module) if find_rank(other) < find_rank(module)
    ] == []


def find_importers(part):
    return {
        module for module in SOURCES if any(other.startswith(f"tntf_torch.{part}") for other in imported_by(module))
    }


def test_the_mathematics_knows_no_fused_back_end():
    assert not {module.split(".")[1] for module in find_importers("_backends")} & {"_filters", "_terms"}
    fused = set().union(*(find_importers(f"_backends.{name}") for name in ("numba", "triton", "fused")))
    assert not {module.split(".")[1] for module in fused} & {"_physics", "_solver"}


def test_compat_is_only_loaded_and_never_used():
    assert {module for module in find_importers("_compat") if "_compat" not in module} <= {"tntf_torch._layers"}


def test_the_grid_owns_the_solvers_transforms():
    solver = [path for module, path in SOURCES.items() if module.split(".")[1] in ("_layers", "_solver", "_physics")]
    assert {path.name for path in solver if "torch.fft" in path.read_text("utf-8")} == {"grid.py"}


def test_no_import_cycle():
    order = graphlib.TopologicalSorter({module: imported_by(module) for module in SOURCES}).static_order()
    assert set(order) == set(SOURCES)


def test_private_interfaces_are_used_in_one_place_each():
    private = re.compile(r"\btorch(\.\w+)*\._[A-Za-z]|numba\.core")
    users = {path.name for path in SOURCES.values() if private.search(path.read_text("utf-8"))}
    assert users == {"internals.py"}
