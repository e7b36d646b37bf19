import shutil
from pathlib import Path

import pytest
import torch
from PIL import Image

from tntf_torch import LearnedTNTF, restore
from tntf_torch._training.samples import Samples

from helpers import degrade, photo, python, tntf, two_ranks

SMALL = "--stages", 2, "--width", 4, "--patch", 16, "--batch-size", 2, "--save-every", 3


def test_samples_are_seeded_and_match_their_kernel_and_noise():
    samples, boundaries = Samples([photo(200, colour=True)[0]], seed=1, batch_size=2, patch=32), set()
    for step in range(20):
        batch = samples.batch(step)
        assert torch.equal(batch.degraded, samples.batch(step).degraded)
        assert not torch.equal(batch.clean, samples.batch(step, rank=1).clean)
        boundaries.add(batch.boundary)
        if batch.kernel is not None and batch.boundary == "circular":
            residual = batch.degraded[:1] - degrade(batch.clean[:1], batch.kernel[0, 0], 0)
            assert float(residual.std()) == pytest.approx(float(batch.sigma[0]), rel=0.35)
    assert boundaries == {"circular", "unknown"}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "pictures").mkdir()
    for index, side in enumerate((40, 60, 90)):
        pixels = (photo(side, colour=True)[0] * 255).byte().permute(1, 2, 0).numpy()
        Image.fromarray(pixels).convert("RGB" if index else "L").save(tmp_path / "pictures" / f"{index}.png")
    return tmp_path / "pictures"


def test_a_resumed_run_equals_an_unbroken_one(folder, tmp_path):
    # Both stay within the warm-up, where the rate does not depend on --steps.
    for output, steps in (("whole", 6), ("broken", 3), ("broken", 6)):
        assert "validation PSNR" in tntf("train", folder, "-o", tmp_path / output, "--steps", steps, *SMALL).output
    whole, broken = (torch.load(tmp_path / name / "checkpoint.pt", weights_only=True) for name in ("whole", "broken"))
    torch.testing.assert_close(whole["layer"], broken["layer"])
    assert "seed=0" in tntf("train", folder, "-o", tmp_path / "whole", "--seed", 5, *SMALL).output
    z = torch.rand(9, 9)
    assert not torch.equal(restore(z, weights=tmp_path / "whole" / "weights.npz"), restore(z))


def test_training_on_two_ranks(folder, tmp_path):
    result = python(*two_ranks(), "-m", "tntf_torch", "train", folder, "-o", tmp_path, "--steps", 3, *SMALL)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("step 3 of 3") == 1
    assert LearnedTNTF.pretrained(weights=tmp_path / "weights.npz").stages == 2


def test_a_format_1_checkpoint_still_resumes(folder, tmp_path):
    stored = Path(__file__).parents[1] / "stored"
    shutil.copy(stored / "checkpoint-1.pt", tmp_path / "checkpoint.pt")
    output = tntf("train", folder, "-o", tmp_path, "--steps", 4, *SMALL).output
    assert "step 4 of 4" in output
    assert "step 3 of 4" not in output
