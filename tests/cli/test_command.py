import os
import signal
import subprocess
import sys
import time
from unittest import mock

import numpy as np
import pytest
from PIL import Image

from tntf_torch import TNTF
from tntf_torch._backends.numba import launch as numba_launch
from tntf_torch._report.page import read_entries

from helpers import photo, psnr, python, tntf, two_ranks

PIXELS = (photo(48, 56)[0, 0] * 255).byte().numpy()
QUICK = "--kernel", "box:3", "--method", "tntf"


def make(folder, *names):
    for index, name in enumerate(names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(np.roll(PIXELS, index, 1)).save(folder / name)
    return folder


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_degrade_then_restore_with_no_tuning(tmp_path):
    clean = make(tmp_path / "clean", "a.png", "b.png")
    for name, seed in (("bad", 1), ("same", 1), ("other", 2)):
        tntf("degrade", clean, "-o", tmp_path / name, "--kernel", "motion:7,30", "--sigma", "3/255", "--seed", seed)
    assert contents(tmp_path / "bad") == contents(tmp_path / "same") != contents(tmp_path / "other")
    assert tntf("restore", tmp_path / "bad", "-o", tmp_path / "good", "--kernel", "motion:7,30").exit_code == 0
    before, after = (psnr(Image.open(tmp_path / name / "a.png"), PIXELS, 255) for name in ("bad", "good"))
    assert after > before + 4


def test_a_real_folder(tmp_path):
    names = ["Été 1.PNG", "sub/deep/x.JPG", "x.png"]
    folder = make(tmp_path / "in", *names)
    for stray in ("notes.txt", "._x.png", "[red]broken\x1b[2J:smile:.png"):
        (folder / stray).write_text("not a picture")
    result = tntf("restore", folder, "-o", folder / "out", *QUICK)
    assert result.exit_code == 1
    assert sorted(contents(folder / "out")) == sorted(names)
    assert "[red]broken\\x1b[2J:smile:.png: it is not a PNG" in result.output
    assert "3 restored, 0 skipped, 1 failed, 1 not pictures" in result.output
    assert "0 restored, 3 skipped" in tntf("restore", folder, "-o", folder / "out", *QUICK).output


def test_same_sized_pictures_share_a_batch_and_fail_alone(tmp_path):
    folder = make(tmp_path / "in", "a.png", "c.png", "d.png")
    np.save(folder / "b.npy", np.ones((9, 9)))
    with mock.patch.object(TNTF, "forward", autospec=True, side_effect=TNTF.forward) as forward:
        tntf("restore", folder, "-o", tmp_path / "out", "--sigma", 0.02, *QUICK)
    assert {len(call.args[1]) for call in forward.call_args_list} == {1, 3}
    Image.new("L", (56, 48)).save(tmp_path / "mask.png")
    again = tntf("restore", folder, "-o", tmp_path / "again", "--mask", tmp_path / "mask.png", *QUICK)
    assert "b.npy: mask must have the picture's height and width (9, 9)" in again.output
    assert len(contents(tmp_path / "again")) == 3


def test_existing_outputs_need_overwrite(tmp_path):
    source, target = make(tmp_path, "a.png") / "a.png", tmp_path / "b.png"
    target.write_text("mine")
    tntf("restore", source, "-o", target, *QUICK)
    assert target.read_text() == "mine"
    with mock.patch("os.fsync", side_effect=OSError(28, "No space left on device")):
        assert "No space left" in tntf("restore", source, "-o", target, "--overwrite", *QUICK).output
    assert contents(tmp_path) == {"a.png": source.read_bytes(), "b.png": b"mine"}
    tntf("restore", source, "-o", target, "--overwrite", *QUICK)
    assert Image.open(target).size == (56, 48)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("one -o one", "never overwritten"),
        ("one/a.png -o link/a.png", "never overwritten"),
        ("one/a.png -o two/a.png --kernel two/a.png", "never overwritten"),
        ("one two -o out", "would both be written"),
        ("one -o out.png", "must be a folder"),
        ("one/a.png -o out.exr", "must end in"),
        ("three -o out", "does not exist"),
        ("one -o out --kernel box:x", "expected box:SIDE"),
        ("one -o out --sigma 25", "5/255"),
        ("one -o out --device abacus", "device must be"),
        ("one -o out --weights one/a.png", "weights must be a file"),
    ],
)
def test_refused_before_anything_is_written(tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(make(tmp_path, "one/a.png", "two/a.png"))
    os.symlink("one", "link")
    before = contents(tmp_path)
    result = tntf("restore", *arguments.split(), "--overwrite")
    assert (result.exit_code, contents(tmp_path)) == (2, before)
    assert cause in result.output


def test_the_pixel_limit_is_adjustable(tmp_path):
    result = tntf("restore", make(tmp_path / "in", "a.tif"), "-o", tmp_path / "out", "--max-pixels", 1000)
    assert "2,688 pixels, and the limit is 1,000 (see --max-pixels)" in result.output


def test_help_does_not_import_torch():
    result = python("-X", "importtime", "-m", "tntf_torch", "restore", "--help")
    assert "--kernel" in result.stdout
    assert not {"torch", "numpy"} & {line.split("|")[-1].strip() for line in result.stderr.splitlines()}


def test_demo(tmp_path):
    assert tntf("demo", "-o", tmp_path).exit_code == 0
    sheet = np.array(Image.open(tmp_path / "before-after.png").convert("L"), float)
    (cup, sky, stack), (new_cup, new_sky, new_stack) = (
        [np.abs(np.diff(sheet[top : top + 256, left : left + 256], axis=0)) for left in (0, 262, 524)]
        for top in (24, 286)
    )
    assert np.quantile(new_cup, 0.99) > 2 * np.quantile(cup, 0.99) and new_sky.mean() < sky.mean() / 2
    assert np.quantile(new_stack, 0.99) > 1.5 * np.quantile(stack, 0.99)


@pytest.mark.parametrize("fault", [None, "wrong", "raises"])
def test_check_passes_good_kernels_and_names_bad_ones(fault, monkeypatch):
    def spoilt(gradient, *arguments, **options):
        assert fault == "wrong", "no compiler"
        result = good(gradient, *arguments, **options)
        gradient *= 1.2
        return result

    good = numba_launch.adaptive_backward
    monkeypatch.setattr(numba_launch, "adaptive_backward", spoilt if fault else good)
    monkeypatch.setattr("tntf_torch._cli.check._SIDE", 64)
    monkeypatch.setattr("tntf_torch._cli.check._REPEATS", 1)
    monkeypatch.setattr("tntf_torch._backends.failures.has_failed", False)
    result = tntf("check", "--device", "cpu")
    output = result.output
    assert result.exit_code == (1 if fault else 0)
    assert ("FAILED: TNTF, 10 steps." if fault else "All checks passed") in output
    assert ("no compiler" in output) == (fault == "raises")
    assert "Back end: numba" in output and "LearnedTNTF, with gradient" in output


def test_two_ranks_finish_a_killed_run_as_one_process_would(tmp_path, without_gpu):
    folder = make(tmp_path / "in", *(f"{index:02}.png" for index in range(70)))
    arguments = "restore", folder, "--kernel", "box:3", "-o"
    tntf(*arguments, tmp_path / "alone")

    command = [sys.executable, "-m", "tntf_torch", *arguments, tmp_path / "shared"]
    with subprocess.Popen(command) as first:
        while first.poll() is None and not any((tmp_path / "shared").glob("*.png")):
            time.sleep(0.005)
        first.send_signal(signal.SIGKILL)
    done = len(list((tmp_path / "shared").glob("*.png")))
    result = python(*two_ranks(), *command[1:], "--report", tmp_path / "report.html")

    assert result.returncode == 0, result.stderr
    assert result.stdout.count(f"{70 - done} restored, {done} skipped, 0 failed") == 1
    entries = read_entries(tmp_path / "report.html")
    assert (len(entries), sum("comparisons" in entry for entry in entries)) == (70, 70 - done)
    assert sorted(contents(tmp_path / "shared")) == sorted(contents(tmp_path / "alone"))
    for name in contents(folder):
        alone, shared = (np.array(Image.open(tmp_path / run / name), int) for run in ("alone", "shared"))
        # Another batch size may round a rare pixel the other way.
        assert np.abs(alone - shared).max() <= 1
        assert np.mean(alone != shared) < 0.003
