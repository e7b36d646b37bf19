"""What the host spends around the solver, and the classical solver's time, beside another checkout of the project.

`--baseline` names that checkout. Each figure is the best of up to two fresh processes, which take turns. Needs Linux.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from PIL import Image

from tntf_torch import TNTF, LearnedTNTF, load_kernel, restore
from tntf_torch._cli.main import app

from common import arguments, degrade, psnr, read_folder, table, timed

ROUNDS = 2


def megapixel(data: Path) -> torch.Tensor:
    """(1, 3, 1024, 1024), from four clean photographs."""
    tiles = read_folder(data / "cc15" / "truth", "RGB")[::4]
    return torch.cat([torch.cat(tiles[:2], 2), torch.cat(tiles[2:], 2)], 1)[None]


def folder_of(picture: torch.Tensor, folder: Path, count: int, suffix: str) -> Path:
    folder.mkdir()
    pixels = (255 * degrade(picture, None, 0.01)[0]).round().clamp(0, 255).byte().permute(1, 2, 0).numpy()
    Image.fromarray(pixels).save(first := folder / f"0{suffix}", quality=90)
    for index in range(1, count):
        (folder / f"{index}{suffix}").write_bytes(first.read_bytes())
    return folder


def only_coding(folder: str) -> dict[str, float]:
    """Pillow alone on every core, from a file to an array and back, at the command's JPEG quality."""
    paths = sorted(Path(folder).iterdir())
    with tempfile.TemporaryDirectory() as output, ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:

        def code(path: Path) -> None:
            with Image.open(path) as image:
                Image.fromarray(np.array(image)).save(Path(output, path.name), quality=95, subsampling=0)

        return {"ms": 1000 * timed(lambda: list(pool.map(code, paths)))[1] / len(paths)}


def free_solver(folder: str) -> dict[str, float]:
    """The command, with layers that return their input."""
    paths = sorted(Path(folder).iterdir())

    def command(*inputs: Any) -> None:
        with tempfile.TemporaryDirectory() as output, redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            assert not app(["restore", *map(str, inputs), "-o", output, "--sigma", "0.01"], standalone_mode=False)

    def same(layer: Any, z: torch.Tensor, *_: Any, **__: Any) -> torch.Tensor:
        return z

    with mock.patch.object(TNTF, "forward", same), mock.patch.object(LearnedTNTF, "forward", same):
        command(paths[0])
        began, seconds = time.thread_time(), timed(command, folder)[1]
    return {
        "ms": 1000 * seconds / len(paths),
        "feeding": 1000 * (time.thread_time() - began) / len(paths),
        "MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def classical(data: str) -> dict[str, float]:
    clean, kernel = megapixel(Path(data)), load_kernel("motion:21,30")
    z = degrade(clean, kernel, 0.01, boundary="reflect")
    runs = [timed(restore, z, kernel, sigma=0.01, method="tntf") for _ in range(2)]
    return {"s": min(seconds for _, seconds in runs), "dB": psnr(runs[0][0], clean)}


def best(runs: dict[str, tuple[Path, Callable[[str], Any]]], argument: Path, rounds: int = ROUNDS) -> dict[str, Any]:
    """For each name, the least of each figure that its function gives in its checkout."""
    results: dict[str, list[dict[str, float]]] = {name: [] for name in runs}
    for _ in range(rounds):
        for name, (checkout, function) in runs.items():
            command = [sys.executable, __file__, function.__name__, str(argument)]
            output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(checkout)})
            results[name].append(json.loads(output))
    return {name: {key: min(each[key] for each in found) for key in found[0]} for name, found in results.items()}


def comparisons(data: Path, baseline: Path, scratch: Path) -> Iterator[list[Any]]:
    here, picture = Path(__file__).resolve().parents[1], megapixel(data)
    both = {"old": (baseline, free_solver), "new": (here, free_solver)}

    def row(name: str, found: dict[str, Any], key: str) -> list[Any]:
        return [name, found["old"][key], found["new"][key], found["old"][key] / found["new"][key]]

    found = best(both | {"bare": (here, only_coding)}, folder_of(picture, scratch / "large", 100, ".jpg"))
    yield row("1024² JPEG, ms a file", found, "ms")
    yield ["its rate, over that of decoding and encoding", *(found["bare"]["ms"] / found[n]["ms"] for n in both), ""]
    yield row("the feeding thread's own ms", found, "feeding")
    yield row("peak MB for 100 files", found, "MB")
    more = best({"new": both["new"]}, folder_of(picture, scratch / "more", 1000, ".jpg"), rounds=1)
    yield ["and for 1,000", "", more["new"]["MB"], ""]
    yield row("1024² PNG, ms a file", best(both, folder_of(picture, scratch / "png", 20, ".png"), rounds=1), "ms")
    small = folder_of(picture[..., :256, :256], scratch / "small", 2000, ".jpg")
    yield row("2,000 JPEGs of 256², ms a file", best(both, small, rounds=1), "ms")
    found = best({"old": (baseline, classical), "new": (here, classical)}, data)
    yield row('`method="tntf"`, 1024² colour, 21-pixel motion, s', found, "s")
    yield ["its PSNR", found["old"]["dB"], found["new"]["dB"], ""]


def main() -> None:
    options = arguments(__doc__, baseline=Path("../tntf-torch-0.1.0"))
    if not (options.baseline / "tntf_torch").is_dir():
        sys.exit(f"--baseline must be a checkout of the project; got {options.baseline}")
    with tempfile.TemporaryDirectory() as scratch:
        table(("", "baseline", "this", "ratio"), comparisons(options.data, options.baseline.resolve(), Path(scratch)))


if __name__ == "__main__":
    MEASURES = {function.__name__: function for function in (only_coding, free_solver, classical)}
    if sys.argv[1:] and sys.argv[1] in MEASURES:
        print(json.dumps(MEASURES[sys.argv[1]](sys.argv[2])))
    else:
        main()
