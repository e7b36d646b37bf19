"""Runs the benchmarks, and writes their tables and pictures into the README and the manual.

A benchmark is a function that yields a header and then rows. A page asks for one by naming it in a comment, as in
`<!-- table: real.restoration -->`, and everything from there to `<!-- end -->` is replaced.
"""

import argparse
import inspect
import os
import platform
import re
import shutil
import warnings
from collections.abc import Iterable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import torch

import tntf_torch

from common import HERE

PAGES, IMAGES = (HERE / "docs" / "benchmarks.md", HERE / "README.md"), HERE / "docs" / "images"
TABLE = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


def list_benchmarks() -> list[str]:
    return list(dict.fromkeys(match[2] for page in PAGES for match in TABLE.finditer(page.read_text("utf-8"))))


def find_benchmark(name: str) -> Any:
    module, _, function = name.partition(".")
    return getattr(import_module(module), function)


def describe_machine() -> str:
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    name = next((line.split(": ")[1] for line in lines if line.startswith("model name")), platform.processor())
    name += f", {torch.cuda.get_device_name()}" if torch.cuda.is_available() else ""
    return f"{name}, threads: {torch.get_num_threads()}, torch {torch.__version__}, tntf-torch {tntf_torch.__version__}"


def format_table(rows: Iterable[Sequence[Any]]) -> str:
    """As Markdown. Each row is also printed, as soon as it comes."""
    lines: list[str] = []
    for row in rows:
        cells = [f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row]
        rule = "" if lines else "\n|" + " --- |" * len(cells)
        lines.append("| " + " | ".join(re.sub(r"^-(?=\d)", "−", cell) for cell in cells) + " |" + rule)
        print(lines[-1], flush=True)
    return "\n".join(lines)


def write_table(name: str, table: str, pages: Iterable[Path] = PAGES) -> None:
    text = f"\n{table}\n\n<sub>`{name}`: {describe_machine()}</sub>\n\n" if table else ""
    for page in pages:
        old = page.read_text("utf-8")
        page.write_text(TABLE.sub(lambda m: m[1] + text + m[3] if m[2] == name else m[0], old), "utf-8")


def copy_new_pictures(output: Path) -> None:
    for shown in IMAGES.iterdir():
        if (drawn := output / shown.name).exists() and drawn.stat().st_mtime > shown.stat().st_mtime:
            shutil.copy(drawn, shown)


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "names", nargs="*", help="modules, or MODULE.FUNCTION; by default, all that this machine can run"
    )
    parser.add_argument("--data", type=Path, default=os.environ.get("TNTF_DATA"), help="the public pictures")
    parser.add_argument("--baseline", type=Path, help="a checkout of the release to compare with")
    parser.add_argument("--cases", type=Path, help="a folder of NPZ files for real.hard_cases")
    parser.add_argument("--device", default="cpu", help="for speed.back_ends and speed.settings")
    parser.add_argument("--output", type=Path, default=Path("results"), help="where pictures go")
    parser.add_argument("--write", action="store_true", help="update the README and the manual")
    options, shown = parser.parse_args(), list_benchmarks()
    options.names = [
        name for asked in options.names for name in [each for each in shown if each.startswith(f"{asked}.")] or [asked]
    ] or [name for name in shown if torch.cuda.is_available() or not name.startswith("gpu.")]
    for name in options.names:
        try:
            needed = inspect.signature(find_benchmark(name)).parameters
        except (ImportError, AttributeError) as error:
            parser.error(f"cannot load the benchmark {name}: {error}")
        if missing := [f"--{option}" for option in needed if getattr(options, option) is None]:
            parser.error(f"{name} needs {' and '.join(missing)}")
    return options


def main() -> None:
    options = parse_arguments()
    options.output.mkdir(parents=True, exist_ok=True)
    print(describe_machine())
    for name in options.names:
        print(f"\n{name}\n")
        benchmark = find_benchmark(name)
        given = {option: getattr(options, option) for option in inspect.signature(benchmark).parameters}
        with warnings.catch_warnings(action="ignore"):
            table = format_table(benchmark(**given) or ())
        if options.write:
            write_table(name, table)
            copy_new_pictures(options.output)


if __name__ == "__main__":
    main()
