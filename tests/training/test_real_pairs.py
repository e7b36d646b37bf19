import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

from tntf_torch import load_kernel, restore
from tntf_torch._training.loader import PicturePair, load_pairs
from tntf_torch._training.real_pairs import RealSamples

from helpers import degrade, photo, psnr, tntf

CLEAN = 0.2 + 0.6 * photo(192)


def save(path, picture):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray((255 * picture[0, 0]).round().clamp(0, 255).byte().numpy()).save(path)


def save_pairs(folder, kernel=None):
    for index, clean in enumerate(tile for strip in CLEAN.split(96, 2) for tile in strip.split(96, 3)):
        save(folder / "clean" / f"{index}.png", clean)
        save(folder / "noisy" / f"{index}.tif", degrade(clean, kernel, 0.04, "mirror", index))
    return folder / "clean", folder / "noisy"


@pytest.mark.parametrize("white", [np.float32(1), np.float32(255), np.uint16(65535), np.uint16(255)])
def test_a_pair_comes_on_one_scale_with_its_noise(tmp_path, white):
    save(tmp_path / "noisy" / "a.png", degrade(CLEAN, None, 0.04))
    tifffile.imwrite(
        tmp_path / "a.tif", (float(white) * CLEAN[0, 0].numpy() + 0.5 * (white.itemsize == 2)).astype(white.dtype)
    )
    pairs = load_pairs([tmp_path / "a.tif"], tmp_path / "noisy", pytest.fail, must_align=True)
    samples = RealSamples(pairs, None, seed=0, batch_size=4, patch=64)
    batch = samples.batch(3)
    assert torch.equal(batch.degraded, samples.batch(3).degraded)
    assert (batch.degraded - batch.clean).square().mean((1, 2, 3)).sqrt() == pytest.approx(batch.sigma, rel=0.1)


def test_a_picture_whose_kernel_is_dropped_is_not_batched_with_the_others():
    kernel = load_kernel("motion:21,30")
    pairs = [PicturePair(None, CLEAN[0], degrade(CLEAN, each, 0.005, "mirror")[0]) for each in (kernel, None)]
    batches = map(RealSamples(pairs, kernel[None, None].double(), seed=0, batch_size=4, patch=32).batch, range(8))
    assert {None if batch.kernel is None else len(batch.kernel) for batch in batches} == {None, 4}


@pytest.mark.parametrize("kernel", [None, "gaussian:1"])
def test_training_on_pairs_restores_such_pictures_better(tmp_path, kernel):
    taps = None if kernel is None else load_kernel(kernel)
    clean, noisy = save_pairs(tmp_path, taps)
    options = (
        "--stages",
        2,
        "--width",
        4,
        "--patch",
        32,
        "--learning-rate",
        0.05,
        *(("--kernel", kernel) if kernel else ()),
    )
    picture, scores = degrade(CLEAN, taps, 0.04, "mirror", seed=9), []
    for steps in (1, 40):
        assert tntf("train", clean, "-o", tmp_path, "--degraded", noisy, "--steps", steps, *options).exit_code == 0
        scores.append(psnr(restore(picture, kernel, weights=tmp_path / "best.npz"), CLEAN))
    assert scores[1] > scores[0] + 0.2


def test_pairs_that_do_not_match_are_named(tmp_path):
    clean, noisy = save_pairs(tmp_path)
    save(noisy / "0.tif", degrade(CLEAN[..., 1:97, :96], None, 0.04))
    save(noisy / "1.tif", CLEAN)
    save(noisy / "alone.png", CLEAN)
    messages = []
    assert [pair.path.stem for pair in load_pairs([clean], noisy, messages.append, must_align=True)] == ["2", "3"]
    for message, cause in zip(messages, ("-1 rows and 0 columns off", "its shape is", "named alone"), strict=True):
        assert cause in message


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--kernel", "box:3"), "need --degraded"),
        (("--degraded", "noisy", "--validation", "clean"), "go together"),
        (("--degraded", "noisy", "--denoising", 1), "what is simulated"),
        (("--degraded", "noisy", "--patch", 128), "lower --patch"),
        (("--degraded", "missing"), "does not exist"),
        (("--validation", "empty"), "no pictures to validate on"),
    ],
)
def test_options_that_do_not_fit_are_refused(tmp_path, monkeypatch, options, cause):
    save_pairs(tmp_path)
    (tmp_path / "empty").mkdir()
    monkeypatch.chdir(tmp_path)
    result = tntf("train", "clean", "-o", "run", *options)
    assert result.exit_code == 2 and cause in result.output
