import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn

from tntf_torch import TNTF, LearnedTNTF, restore
from tntf_torch._layers.learned import SHIPPED_WEIGHTS
from tntf_torch._training.optimiser import Soap
from tntf_torch._training.samples import Samples

from helpers import BOX, degrade, photo, psnr, python, tntf, two_ranks

SMALL = "--stages", 2, "--width", 4, "--patch", 16, "--batch-size", 2, "--save-every", 3


@pytest.mark.parametrize(("kernel", "sigma"), [(BOX, 0.02), (None, 0.1)])
@pytest.mark.parametrize("colour", [False, True])
def test_the_shipped_network_beats_the_classical_layer(kernel, sigma, colour, device):
    clean = photo(96, colour=colour)
    z = degrade(clean, kernel, sigma, "mirror").to(device)
    learned, classical = (layer.to(device)(z) for layer in (LearnedTNTF.pretrained(kernel), TNTF(kernel, colour=True)))
    assert psnr(learned, clean) > psnr(classical, clean) + 0.7


def test_the_shipped_file_is_small_and_plain():
    assert SHIPPED_WEIGHTS.stat().st_size < 1_000_000
    assert dict(np.load(SHIPPED_WEIGHTS, allow_pickle=False))["format"] == 1


def test_back_ends_and_ways_of_differentiating_agree():
    z, results = torch.rand(1, 3, 14, 19, requires_grad=True), []
    for backend, way in (("numba", "unrolled"), ("conv", "unrolled"), ("numba", "checkpointed")):
        layer = LearnedTNTF.pretrained(BOX, backend=backend)
        layer.differentiation = way
        results.append((image := layer(z.double(), 0.1), torch.autograd.grad(image.square().sum(), z)))
    torch.testing.assert_close(results[1:], results[:-1])


def test_gradients_reach_weights_that_are_not_parameters():
    """As in the replicas that DataParallel makes."""
    z, grads = torch.rand(1, 1, 12, 12).double(), []
    for backend in ("numba", "conv"):
        layer = LearnedTNTF.pretrained(BOX, backend=backend).double()
        head = layer.networks[0].head
        weight = head.weight.detach().clone().requires_grad_()
        del head.weight
        head.weight = weight
        grads.append(torch.autograd.grad(layer(z, 0.1).square().sum(), weight))
    torch.testing.assert_close(*grads)


def test_stages_can_be_resumed():
    layer, z = LearnedTNTF.pretrained(BOX), torch.rand(2, 1, 12, 12)
    finished = layer.solve(z, 0.05, state=layer.solve(z, 0.05, iterations=2).state)
    torch.testing.assert_close(finished.image, layer(z, 0.05))
    with pytest.raises(ValueError, match="0 stages that remain"):
        layer.solve(z, 0.05, state=finished.state)


@pytest.mark.parametrize("options", [{"width": 4, "shared": False, "depth": 2}, {"network": nn.Conv2d(12, 10, 1)}])
def test_other_networks_learn(options):
    layer, clean = LearnedTNTF(BOX, stages=2, **options), photo(24)
    z, optimiser, losses = degrade(clean, BOX, 0.03), Soap(layer.parameters(), 0.01), []
    for _ in range(12):
        optimiser.zero_grad()
        (loss := (layer(z, 0.03) - clean).square().mean().log()).backward()
        optimiser.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] - 0.1


def test_saved_weights_load_and_later_formats_are_refused(tmp_path):
    layer, z = LearnedTNTF(stages=2, width=4, shared=False).half().float(), torch.rand(1, 1, 9, 9)
    layer.save(path := tmp_path / "mine.npz")
    torch.testing.assert_close(LearnedTNTF.pretrained(weights=path)(z), layer(z))
    np.savez(path, **dict(np.load(path)) | {"format": 2})
    with pytest.raises(ValueError, match="format 2"):
        LearnedTNTF.pretrained(weights=path)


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
    stored = Path(__file__).with_name("stored")
    shutil.copy(stored / "checkpoint-1.pt", tmp_path / "checkpoint.pt")
    output = tntf("train", folder, "-o", tmp_path, "--steps", 4, *SMALL).output
    assert "step 4 of 4" in output
    assert "step 3 of 4" not in output
