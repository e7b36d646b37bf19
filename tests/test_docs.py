"""The code in the README, the manual and the docstrings runs."""

import doctest
import re
from importlib import import_module
from pathlib import Path

import pytest

import tntf_torch

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_EXAMPLES = [path for path in sorted((ROOT / "tntf_torch").rglob("*.py")) if ">>> " in path.read_text("utf-8")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_runs_and_links_lead_somewhere(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    assert [link for link in re.findall(r"\]\(([^)#:]+)[)#]", text) if not (page.parent / link).exists()] == []


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: path.stem)
def test_docstrings(path):
    results = doctest.testmod(import_module(".".join(path.relative_to(ROOT).with_suffix("").parts)))
    assert results.attempted > 0 == results.failed


@pytest.mark.parametrize("page", ["interface.md", "reference.md"])
def test_every_public_name_imports_and_is_in_the_manual(page):
    words = re.findall(r"\w+", (ROOT / "docs" / page).read_text("utf-8"))
    assert [name for name in tntf_torch.__all__ if getattr(tntf_torch, name).__name__ not in words] == []
