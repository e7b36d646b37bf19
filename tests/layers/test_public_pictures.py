"""Picture quality on the public test sets. The benchmarks give the full tables."""

import kornia.metrics
import numpy as np
import pytest
import torch

from tntf_torch import TNTF, LearnedTNTF, restore

from helpers import BOX, degrade, psnr, read

TABLE_1 = [
    ("cameraman", 0.02, 27.06, 0.821),
    ("cameraman", 0.03, 26.01, 0.800),
    ("cameraman", 0.04, 25.31, 0.784),
    ("montage", 0.02, 30.19, 0.924),
    ("montage", 0.03, 28.91, 0.910),
    ("montage", 0.04, 27.88, 0.898),
]


def mean_psnr(restored, clean):
    return np.mean([psnr(a.clamp(0, 1), b) for a, b in zip(restored, clean, strict=True)])


def seven(data):
    return torch.cat([read(data / "set12" / f"{number:02}.png") for number in range(1, 8)])


def levin(data, number):
    return torch.from_numpy(np.load(data / "kernels" / f"levin{number}.npy")).float()


@pytest.mark.parametrize(("name", "sigma", "printed_psnr", "printed_ssim"), TABLE_1)
def test_the_papers_table(data, name, sigma, printed_psnr, printed_ssim):
    clean = read(data / "paper" / f"{name}.png").repeat(3, 1, 1, 1)
    z = degrade(clean, BOX, sigma)
    restored = TNTF.paper(BOX)(z, sigma)
    assert mean_psnr(restored, clean) >= printed_psnr - 0.1
    assert kornia.metrics.ssim(restored, clean, 11, padding="valid").mean() >= printed_ssim - 0.004
    assert mean_psnr(LearnedTNTF.pretrained(BOX, boundary="circular")(z[:1], sigma), clean[:1]) >= printed_psnr + 0.7


def test_default_denoising(data):
    clean = seven(data)
    assert mean_psnr(TNTF(boundary="circular")(degrade(clean, None, 0.1), 0.1), clean) >= 27.9


@pytest.mark.parametrize(("blur", "loss"), [("box", 0.3), ("levin2", 0.5)])
def test_unknown_borders_cost_little(data, blur, loss):
    kernel, scenes = BOX if blur == "box" else levin(data, 2), seven(data)
    clean, cropped = (x[..., 16:-16, 16:-16] for x in (scenes, degrade(scenes, kernel, 0.01)))
    periodic = TNTF(kernel, boundary="circular")(degrade(clean, kernel, 0.01), 0.01)
    assert mean_psnr(TNTF(kernel)(cropped, 0.01), clean) >= mean_psnr(periodic, clean) - loss


def test_luma_chroma_beats_separate_channels(data):
    clean, kernel = torch.cat([read(path, "RGB") for path in sorted((data / "set3c").glob("*.png"))]), levin(data, 4)
    z = degrade(clean, kernel, 0.03)
    joint, separate = (TNTF(kernel, boundary="circular", colour=colour)(z, 0.03) for colour in (True, False))
    assert mean_psnr(joint, clean) >= mean_psnr(separate, clean) + 1.2


@pytest.mark.parametrize(
    ("folder", "name", "mode"),
    [("cc15", "d800_iso3200_1", "RGB"), ("fmd", "confocal_mice_1", "L"), ("fmd", "widefield_bpae_g_1", "L")],
)
def test_real_noise_is_removed(data, folder, name, mode):
    noisy, truth = (read(data / folder / part / f"{name}.png", mode) for part in ("noisy", "truth"))
    assert psnr(restore(noisy), truth) > psnr(noisy, truth) + 4
