"""The manual's tables are written by the benchmarks that they name."""

import inspect
from importlib import import_module
from pathlib import Path

import pytest


@pytest.fixture
def run(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "benchmarks")
    return import_module("run")


def test_every_table_names_a_benchmark_that_the_command_can_call(run):
    pytest.importorskip("triton", minversion="3.4")  # The counts for a GPU import the Triton kernels.
    names = run.list_benchmarks()
    options = {option for name in names for option in inspect.signature(run.find_benchmark(name)).parameters}
    assert len(names) > 20 and options <= {"data", "baseline", "device", "output"}


def test_only_the_named_table_is_replaced(run, tmp_path):
    others = "\nText.\n\n<!-- table: b.other -->\nkept\n<!-- end -->\n"
    (page := tmp_path / "page.md").write_text(f"<!-- table: a.first -->\nold\n<!-- end -->{others}", "utf-8")
    run.write_table("a.first", run.format_table([["", "gain"], [r"\1", -1.234]]), [page])
    text = page.read_text("utf-8")
    assert "|  | gain |\n| --- | --- |\n| \\1 | −1.23 |\n" in text
    assert "old" not in text and text.endswith(others)
