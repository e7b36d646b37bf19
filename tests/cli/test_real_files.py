import numpy as np
import pytest
from PIL import Image

from tntf_torch import NoiseModel, restore

from helpers import photo, tntf


@pytest.fixture
def frame(tmp_path):
    pixels = np.random.default_rng(0).normal(300 + 1000 * photo(96)[0, 0].numpy(), 40).astype(np.float32)
    pixels[20, 30], pixels[50:52, 60] = 9000, np.nan
    np.save(tmp_path / "[b]frame.npy", pixels)
    return tmp_path / "[b]frame.npy"


def test_verbose_says_what_was_done(frame, tmp_path):
    assert "noise" not in tntf("restore", frame, "-o", tmp_path / "quiet.npy").output.replace(str(tmp_path), "")
    lines = tntf("restore", frame, "-o", tmp_path / "out.npy", "--verbose").output.splitlines()
    noise, left_out, method = (line.removeprefix(f"{frame}: ") for line in lines[:3])
    assert float(noise.removeprefix("noise: σ ").removesuffix(", white")) == pytest.approx(40, rel=0.1)
    assert left_out == "pixels left out: 2 not finite, 1 hot, dead or struck by rays"
    assert method == "method: learned"


def test_a_mask_and_the_noise_of_another_file(frame, tmp_path):
    hole, other = np.zeros((96, 96), bool), np.random.default_rng(1).normal(800, 30, (96, 96)).astype(np.float32)
    hole[10:20, 70:80] = True
    Image.fromarray(hole).save(tmp_path / "mask.png")
    np.save(tmp_path / "flat.npy", other)
    flags = "--mask", tmp_path / "mask.png", "--noise", tmp_path / "flat.npy"
    assert tntf("restore", frame, "-o", tmp_path / "out.npy", *flags).exit_code == 0
    expected = restore(np.load(frame), mask=hole, noise=NoiseModel.fit(other))
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), expected, atol=0.1)
    assert "never overwritten" in tntf("restore", frame, "-o", tmp_path / "flat.npy", "--overwrite", *flags).output


def test_a_doubt_names_its_file_and_is_no_failure(tmp_path):
    np.save(tmp_path / "blank.npy", np.full((9, 9), np.nan))
    result = tntf("restore", tmp_path / "blank.npy", "-o", tmp_path / "out.npy")
    assert result.exit_code == 0
    assert f"warning: {tmp_path / 'blank.npy'}: it has no valid pixel" in result.stderr


@pytest.mark.parametrize(
    ("flags", "message"),
    [(("--noise", "0.02"), "a level goes in --sigma"), (("--mask", "absent.png"), "--mask absent.png: No such file")],
)
def test_bad_flags_name_the_cause(frame, tmp_path, flags, message):
    result = tntf("restore", frame, "-o", tmp_path / "out.npy", *flags)
    assert (result.exit_code, message in result.output) == (2, True)
