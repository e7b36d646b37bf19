"""What the command spends around the solver: reading, screening, checking and writing. Needs Linux."""

import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from PIL import Image

from tntf_torch import TNTF, LearnedTNTF
from tntf_torch._cli.main import app

from common import Rows, degrade, megabytes, megapixel, run_in_new_process, timed


def fill_folder(folder: Path, picture: torch.Tensor, count: int, suffix: str) -> None:
    pixels = (255 * degrade(picture, None, 0.01)[0]).round().clamp(0, 255).byte().permute(1, 2, 0).numpy()
    Image.fromarray(pixels).save(first := folder / f"0{suffix}", quality=90)
    for index in range(1, count):
        (folder / f"{index}{suffix}").write_bytes(first.read_bytes())


def time_pillow(folder: Path) -> float:
    """On every core, from a file to an array and back, at the command's JPEG quality."""
    with tempfile.TemporaryDirectory() as output, ThreadPoolExecutor(len(os.sched_getaffinity(0))) as pool:

        def code(path: Path) -> None:
            with Image.open(path) as image:
                Image.fromarray(np.array(image)).save(Path(output, path.name), quality=95, subsampling=0)

        return timed(lambda: list(pool.map(code, folder.iterdir())))[1]


def time_command(folder: Path) -> tuple[float, float]:
    """Seconds and peak megabytes, with layers that return their input."""

    def command(path: Path) -> None:
        with tempfile.TemporaryDirectory() as output, redirect_stdout(StringIO()), redirect_stderr(StringIO()):
            assert not app(["restore", str(path), "-o", output, "--sigma", "0.01"], standalone_mode=False)

    def same(layer: Any, z: torch.Tensor, *_: Any, **__: Any) -> torch.Tensor:
        return z

    with mock.patch.object(TNTF, "forward", same), mock.patch.object(LearnedTNTF, "forward", same):
        command(next(folder.iterdir()))
        return timed(command, folder)[1], megabytes("VmHWM")


def files(data: Path) -> Rows:
    yield ["files", "ms a file", "Pillow alone", "peak MB"]
    picture = megapixel(data / "cc15" / "truth")
    for count, side, suffix in ((100, 1024, ".jpg"), (1000, 1024, ".jpg"), (20, 1024, ".png"), (2000, 256, ".jpg")):
        with tempfile.TemporaryDirectory() as name:
            fill_folder(folder := Path(name), picture[..., :side, :side], count, suffix)
            ours, peak = run_in_new_process(time_command, folder)
            times = (f"{1000 * each / count:.1f}" for each in (ours, time_pillow(folder)))
            yield [f"{count:,} of {side}², {suffix}", *times, round(peak)]
