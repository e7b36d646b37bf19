"""A run over a folder never goes wrong in silence."""

import os
import signal
import stat
import threading
import time
from unittest import mock

import numpy as np
import pytest
import tifffile
import torch
import typer
from PIL import Image

from tntf_torch import TNTF
from tntf_torch._atomic import atomic_write, remove_abandoned
from tntf_torch._cli.console import exit_on_interrupt
from tntf_torch._pipeline.execute.finishing import finish_jobs
from tntf_torch._pipeline.jobs import Findings
from tntf_torch._pipeline.restorer import RestoredPicture, Restorer

from helpers import tntf

QUICK = "--method", "tntf", "--sigma", 0.01


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    for name in "ab":
        Image.effect_noise((16, 16), 20).save(tmp_path / "in" / f"{name}.png")
    return tmp_path / "in"


def run(folder, *options, output="out"):
    return tntf("restore", folder, "-o", folder.parent / output, *QUICK, *options)


FOREIGN = {
    "a.NEF": (b"MM\0*", "camera raw"),
    "a.czi": (b"ZISRAWFILE", "OME-TIFF"),
    "a.dcm": (bytes(128) + b"DICM", "DICOM"),
    "a.exr": (b"v/1\1", "float TIFF"),
    "a.psd": (b"8BPS", "Photoshop"),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_a_foreign_picture_is_listed_in_a_folder_and_refused_by_name(folder, name):
    (folder / name).write_bytes(FOREIGN[name][0])
    among = run(folder)
    assert (among.exit_code, "1 in formats that are not restored" in among.output) == (0, True)
    named = tntf("restore", folder / name, folder / "b.png", "-o", folder.parent / "named", *QUICK)
    assert (named.exit_code, "1 restored" in named.output) == (1, True)
    assert all(name in said and FOREIGN[name][1] in said for said in (among.output, named.output))


def test_a_raw_file_is_known_by_its_content(folder):
    tifffile.imwrite(folder / "c.tif", np.ones((8, 8, 3), np.uint8), extratags=[(50706, "B", 4, b"\1\4\0\0", True)])
    (folder / "d.png").write_bytes(b"8BPS")
    said = run(folder).output
    assert "c.tif: it is a camera raw file" in said and "d.png: it is a Photoshop file" in said


def test_what_is_not_kept_is_said_once(folder):
    for index in range(5):
        Image.new("RGB", (8, 8)).save(
            folder / f"{index}.jpg", "MPO", save_all=True, append_images=[Image.new("RGB", (8, 8))]
        )
    (line,) = [line for line in run(folder).output.splitlines() if "not kept" in line]
    assert "previews or depth maps" in line and "and 2 more" in line


def test_an_unwritable_output_is_found_before_solving(folder):
    (folder.parent / "file").touch()
    with mock.patch.object(Restorer, "run") as solve:
        result = run(folder, output="file/out")
    assert (result.exit_code, solve.called, "cannot write to" in result.output) == (2, False, True)


def test_bad_links_and_pipes_fail_as_single_files(folder):
    for name, target in (("self.png", "self.png"), ("gone.png", "nowhere"), ("circle", "circle")):
        os.symlink(target, folder / name)
    os.mkfifo(folder / "pipe.png")
    assert "2 restored, 0 skipped, 3 failed" in run(folder).output
    assert "1 restored, 0 skipped, 1 failed" in run(folder / "a.png", folder / "self.png").output


def test_two_writers_do_not_share_a_temporary_file(tmp_path):
    with atomic_write(path := tmp_path / "a") as first:
        first.write(b"first")
        with atomic_write(path) as second:
            second.write(b"the second")
        remove_abandoned(tmp_path)
        assert path.read_bytes() == b"the second"
    assert [(each.name, each.read_bytes()) for each in tmp_path.iterdir()] == [("a", b"first")]


def test_an_output_is_no_more_open_than_its_input_or_what_it_replaces(folder):
    (folder / "a.png").chmod(0o400)
    run(folder)
    (folder.parent / "out" / "b.png").chmod(0o600)
    run(folder, "--overwrite")
    assert [stat.S_IMODE(path.stat().st_mode) for path in (folder.parent / "out").iterdir()] == [0o600] * 2


def test_an_interrupted_run_says_what_was_done(folder, monkeypatch):
    monkeypatch.setattr("tntf_torch._files.batch.processing._MOST_FILES_AT_ONCE", 1)
    first = [RestoredPicture(torch.zeros(1, 16, 16, dtype=torch.uint8), Findings())]
    with mock.patch.object(Restorer, "run", side_effect=[lambda: first, KeyboardInterrupt]):
        result = run(folder)
    assert (result.exit_code, "1 restored, 0 skipped, 0 failed, 1 not reached" in result.output) == (130, True)
    assert "--overwrite applies new settings" in run(folder).output


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_run_whose_reader_is_stuck(folder, monkeypatch, number):
    def read_for_ever(*_):
        time.sleep(0.3)  # Python misses a signal that comes just as it begins to wait.
        signal.pthread_kill(threading.main_thread().ident, number)
        released.wait(30)

    released, earlier = threading.Event(), signal.signal(signal.SIGINT, signal.default_int_handler)
    monkeypatch.setattr("tntf_torch._files.batch.read_ahead._PATIENCE", 0)
    monkeypatch.setattr("tntf_torch._files.batch.processing.read_picture", read_for_ever)
    result = tntf("restore", next(folder.iterdir()), "-o", folder.parent / "out", "--report", folder.parent / "a.html")
    released.set()
    signal.signal(signal.SIGINT, earlier)
    assert (result.exit_code, "1 not reached" in result.output) == (128 + number, True)
    assert (folder.parent / "a.html").exists()


def test_an_earlier_output_inside_the_input_is_named(folder):
    assert "earlier output" not in run(folder, output="in/first").output
    assert f"{folder / 'first'} looks like an earlier output" in run(folder, output="in/second").output


def test_the_solver_has_all_the_threads_and_the_steps_around_it_leave_some_for_the_files(folder, monkeypatch):
    seen, before = {}, torch.get_num_threads()

    def noting(name, function):
        def noted(*given, **options):
            seen[name] = torch.get_num_threads()
            return function(*given, **options)

        return noted

    monkeypatch.setattr("tntf_torch._files.batch.processing._MOST_FILES_AT_ONCE", 1)
    monkeypatch.setattr(TNTF, "forward", noting("solving", TNTF.forward))
    monkeypatch.setattr("tntf_torch._pipeline.restorer.finish_jobs", noting("finishing", finish_jobs))
    torch.set_num_threads(4)
    try:
        tntf("restore", folder, "-o", folder.parent / "out", "--device", "cpu", *QUICK)
        assert seen | {"afterwards": torch.get_num_threads()} == {"solving": 4, "finishing": 2, "afterwards": 4}
    finally:
        torch.set_num_threads(before)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_that_lands_in_a_destructor_still_ends_the_run(number):
    class Signalling:
        def __del__(self):
            signal.raise_signal(number)

    with pytest.raises(typer.Exit) as ended, exit_on_interrupt(lambda: None):
        Signalling()
        for _ in range(1000):
            time.sleep(0.01)
    assert ended.value.exit_code == 128 + number
