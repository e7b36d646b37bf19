import csv
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from scipy import ndimage

from tntf_torch import LearnedTNTF, LinearOperator, restore
from tntf_torch._training.examples import Batch
from tntf_torch._training.recipes.restoration import log_loss
from tntf_torch._training.simulate import degradations, measured, sensors
from tntf_torch._training.simulate.batches import BatchKind, Samples
from tntf_torch._training.simulate.blurs import _bicubic
from tntf_torch._training.simulate.scenes import Scene, Scenes
from tntf_torch._training.warm_start import revive_dead_units

from helpers import BOX, degrade, photo, psnr, python, tntf, two_ranks

STORED = Path(__file__).parents[1] / "stored"
SMALL = "--stages", 2, "--width", 4, "--patch", 16, "--batch-size", 2, "--save-every", 3


def test_samples_are_seeded_and_match_their_kernel_and_noise():
    samples, boundaries = Samples([photo(200, colour=True)[0]], seed=1, batch_size=2, patch=32), set()
    for step in range(20):
        batch = samples.batch(step)
        assert torch.equal(batch.degraded, samples.batch(step).degraded)
        assert not torch.equal(batch.clean, samples.batch(step, rank=1).clean)
        boundaries.add(batch.boundary)
        if batch.kernel is not None and batch.boundary == "circular" and batch.data_weights is None:
            residual = batch.degraded[:1] - degrade(batch.clean[:1], batch.kernel[0, 0], 0)
            assert float(residual.std()) == pytest.approx(float(batch.sigma[0]), rel=0.35)
    assert boundaries == {"circular", "unknown"}


@pytest.mark.parametrize(("share", "least", "most"), [(0, 1, 14), (0.5, 16, 32), (1, 40, 40)])
def test_a_share_of_the_batches_is_set_aside_for_super_resolution(share, least, most):
    samples = Samples([photo(100, colour=True)[0]], seed=0, batch_size=1, patch=24, super_resolution_share=share)
    batches = map(samples.batch, range(40))
    assert least <= sum(batch.degraded.numel() < batch.clean.numel() for batch in batches) <= most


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


def test_workers_make_the_same_batches_and_a_resumed_run_sees_them_too(folder, tmp_path):
    for name, workers, steps in (("none", 0, 6), ("one", 1, 6), ("two", 2, 6), ("resumed", 2, 3), ("resumed", 2, 6)):
        tntf("train", folder, "-o", tmp_path / name, "--steps", steps, "--workers", workers, *SMALL)
    none, one, two, resumed = (
        [float(row["loss"]) for row in read_log(tmp_path / name)[1:]] for name in ("none", "one", "two", "resumed")
    )
    assert one == pytest.approx(none, abs=1e-3) and resumed == pytest.approx(two, abs=1e-3)
    assert not multiprocessing.active_children()


def read_log(output):
    return list(csv.DictReader((output / "log.csv").read_text().splitlines()))


def test_the_log_has_each_step_once_though_the_run_was_killed(folder, tmp_path):
    assert "at the start, after 0 steps" in tntf("train", folder, "-o", tmp_path, "--steps", 3, *SMALL).output
    with open(tmp_path / "log.csv", "a") as log:
        log.write("4,0.1,-3,\n5,0.")
    assert "since step 0" in tntf("train", folder, "-o", tmp_path, "--steps", 6, *SMALL).output
    rows = read_log(tmp_path)
    assert [int(row["step"]) for row in rows] == list(range(7))
    assert [int(row["step"]) for row in rows if row["validation_psnr"]] == [0, 3, 6]
    assert float(rows[4]["learning_rate"]) == pytest.approx(2e-3 * 4 / 100)


def test_scores_on_other_validation_pictures_are_not_compared(folder, tmp_path):
    tntf("train", folder, "-o", tmp_path, "--steps", 3, *SMALL)
    output = tntf("train", folder, "-o", tmp_path, "--steps", 4, "--validation", folder / "2.png", *SMALL).output
    assert "since step 3" in output
    assert [int(row["step"]) for row in read_log(tmp_path)] == [0, 1, 2, 3, 3, 4]


def test_fine_tuning_that_does_harm_says_so_and_keeps_the_best(folder, tmp_path):
    harmful = "--steps", 2, "--patch", 16, "--batch-size", 1, "--learning-rate", 3
    assert (
        "made the validation score worse" in tntf("train", folder, "-o", tmp_path, "--from", "shipped", *harmful).output
    )
    z = degrade(photo(32), None, 0.1)
    best, last, shipped = (
        LearnedTNTF.pretrained(weights=path)(z, 0.1) for path in (tmp_path / "best.npz", tmp_path / "weights.npz", None)
    )
    assert torch.equal(best, shipped) and not torch.allclose(last, shipped)


def test_interrupted_training_says_where_it_stopped(folder, tmp_path):
    with mock.patch("tntf_torch._training.loop._take_step", side_effect=[0.0] * 4 + [KeyboardInterrupt]):
        result = tntf("train", folder, "-o", tmp_path, *SMALL)
    assert result.exit_code == 130 and "after step 4. The same command goes on from step 3" in result.output


def test_a_scheduler_may_end_a_run_with_its_workers(folder, tmp_path):
    command = map(str, (sys.executable, "-m", "tntf_torch", "train", folder, "-o", tmp_path, "--workers", 1, *SMALL))
    with subprocess.Popen(command, start_new_session=True, stderr=subprocess.PIPE, text=True) as run:
        while run.poll() is None and not (tmp_path / "checkpoint.pt").exists():
            time.sleep(0.05)
        os.killpg(run.pid, signal.SIGTERM)
        assert "Traceback" not in run.communicate(timeout=60)[1]
    assert run.returncode == 143


def test_weights_and_checkpoints_with_nan_are_refused(folder, tmp_path):
    tntf("train", folder, "-o", tmp_path, "--steps", 1, *SMALL)
    stored = torch.load(tmp_path / "checkpoint.pt", weights_only=True)
    layer = LearnedTNTF.pretrained(weights=tmp_path / "weights.npz")
    name, parameter = next(layer.named_parameters())
    parameter.view(-1)[0] = stored["layer"][name].view(-1)[0] = torch.nan
    layer.save(tmp_path / "weights.npz")
    torch.save(stored, tmp_path / "checkpoint.pt")
    for command, *options in (("train", *SMALL), ("restore", "--weights", tmp_path / "weights.npz")):
        result = tntf(command, folder, "-o", tmp_path, *options)
        assert result.exit_code == 2 and "NaN or infinite weights" in result.output


def test_training_on_two_ranks(folder, tmp_path):
    options = folder, "-o", tmp_path, "--design", "joint", *SMALL
    result = python(*two_ranks(), "-m", "tntf_torch", "train", *options, "--steps", 3)
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("step 3 of 3") == 1
    assert LearnedTNTF.pretrained(weights=tmp_path / "weights.npz").stages == 2
    assert "step 4 of 4" in tntf("train", *options, "--steps", 4).output


@pytest.mark.parametrize(
    ("version", "options"),
    [
        (1, ()),
        (2, ("--design", "joint")),
        (2, ("--from", STORED / "weights-3.npz")),
        (3, ("--from", STORED / "weights-2.npz", "--only-enlarger")),
        (4, ("--design", "equivariant")),
    ],
)
def test_a_stored_checkpoint_still_resumes(folder, tmp_path, version, options):
    shutil.copy(STORED / f"checkpoint-{version}.pt", tmp_path / "checkpoint.pt")
    output = tntf("train", folder, "-o", tmp_path, "--steps", 4, *options, *SMALL).output
    assert "step 4 of 4" in output
    assert "step 3 of 4" not in output


@pytest.mark.parametrize("version", [1, 2])
def test_a_run_from_an_earlier_releases_shipped_weights_still_resumes(folder, tmp_path, version):
    shutil.copy(STORED / f"checkpoint-{version}.pt", tmp_path / "checkpoint.pt")
    options = "--from", "shipped", "--patch", 16, "--batch-size", 2
    assert "after 3 steps" in tntf("train", folder, "-o", tmp_path, "--steps", 4, *options).output


def test_the_shipped_weights_still_start_the_joint_design(folder, tmp_path):
    options = "--from", "shipped", "--design", "joint", "--steps", 1, "--patch", 16, "--batch-size", 1
    assert tntf("train", folder, "-o", tmp_path, *options).exit_code == 0
    assert np.load(tmp_path / "weights.npz")["shape/design"] == "joint"


@pytest.mark.parametrize(("source", "channels"), [("camera", 1), ("camera", 3), ("microscope", 1)])
def test_a_sensors_noise_is_measured_about_right(source, channels, monkeypatch):
    monkeypatch.setattr("tntf_torch._training.simulate.measured._SOURCES", {source: {channels: (1, 1)}})
    samples, ratios = Samples([photo(200, colour=True)[0]], seed=0, batch_size=2, patch=48, denoising_share=1), []
    for batch in (samples.batch(0, rank, BatchKind("measured", channels)) for rank in range(5)):
        told = batch.noise.variance(batch.clean.mean(1, keepdim=True)).mean((1, 2, 3)).sqrt()
        sigma = (batch.degraded - batch.clean).std((1, 2, 3))
        ratios += (told / sigma)[sigma > 0.01].tolist()
    assert 0.6 < np.median(ratios) < 1.6


@pytest.mark.parametrize("source", ["microscope", "linear light", "well lit"])
def test_a_blurred_picture_has_the_light_of_its_truth(source):
    """Fine dots, whose peak a blur lowers a lot. An exposure that followed the peak would differ between the two."""

    def draw_dots(random, size, *_):
        return torch.from_numpy(0.2 + 0.8 * (np.indices((size, size)) % 4 == 0).all(0))[None].float()

    scenes = mock.Mock(micrograph=draw_dots, photograph=draw_dots, any_kind=lambda *given: Scene(draw_dots(*given)))
    for seed in range(4):
        clean, degraded = measured._photograph(np.random.default_rng(seed), scenes, source, 128, 1, BOX)
        assert clean.mean() == pytest.approx(degraded.mean(), rel=0.1)


def test_joint_weights_grow_into_the_equivariant_design_and_train_in_bfloat16(
    folder, tmp_path, monkeypatch, without_gpu
):
    options = "--from", STORED / "weights-3.npz", "--design", "equivariant", "--steps", 3, "--patch", 16
    for precision in ("full", "auto"):
        monkeypatch.setattr("tntf_torch._layers.half_precision.has_cpu_feature", lambda _: True)
        assert tntf("train", folder, "-o", tmp_path / precision, *options, "--precision", precision).exit_code == 0
    full, half = ([float(row["loss"]) for row in read_log(tmp_path / name)[1:]] for name in ("full", "auto"))
    assert half != full and half == pytest.approx(full, abs=0.01)
    assert np.load(tmp_path / "full" / "weights.npz")["shape/design"] == "equivariant"


def test_only_dead_units_are_revived_and_the_result_stays():
    layer, z = LearnedTNTF(stages=1, width=6, design="joint").requires_grad_(False), torch.rand(2, 1, 32, 32)
    first = layer.networks[0].blocks[0].first
    first.bias[:3], first.bias[3:] = -1e4, 100
    before, weight = layer(z, 0.1), first.weight.clone()
    revive_dead_units(layer, lambda: layer(z, 0.1))
    assert (first.weight != weight).flatten(1).any(1).tolist() == [True] * 3 + [False] * 5
    torch.testing.assert_close(layer(z, 0.1), before, atol=1e-3, rtol=0)


def test_fine_tuning_starts_from_the_given_weights(folder, tmp_path):
    quick = "--steps", 2, "--patch", 16, "--batch-size", 1
    assert tntf("train", folder, "-o", tmp_path / "tuned", "--from", "shipped", *quick).exit_code == 0
    z = degrade(photo(32), None, 0.1)
    tuned, shipped = (LearnedTNTF.pretrained(weights=path)(z) for path in (tmp_path / "tuned" / "weights.npz", None))
    assert 45 < psnr(tuned, shipped) < 200
    assert "width=48, which cannot" in tntf("train", folder, "-o", tmp_path, "--from", "shipped", "--width", 8).output
    assert "does not exist" in tntf("train", folder, "-o", tmp_path, "--from", "none.npz").output


def test_training_only_the_enlarger_changes_nothing_else(folder, tmp_path):
    start, z = STORED / "weights-2.npz", photo(16)
    options = "train", folder, "-o", tmp_path, "--only-enlarger", "--steps", 6, "--learning-rate", 0.05, *SMALL
    assert "needs --from" in tntf(*options).output
    assert "weights of the joint design" in tntf(*options, "--from", STORED / "weights-1.npz").output
    assert tntf(*options, "--from", start).exit_code == 0
    before, after = (LearnedTNTF.pretrained(weights=path) for path in (start, tmp_path / "weights.npz"))
    assert torch.equal(before(z, 0.05), after(z, 0.05))
    assert not torch.allclose(*(layer(z, 0.05, operator=LinearOperator.downsampling(2)) for layer in (before, after)))


@pytest.mark.parametrize("factor", [2, 3, 4])
def test_the_bicubic_kernel_shrinks_as_torch_does(factor):
    scene, kernel = torch.rand(1, 1, 8 * factor, 8 * factor), _bicubic(factor)
    expected = F.interpolate(scene, (8, 8), mode="bicubic", antialias=True)[..., 2:-2, 2:-2]
    first = (5 * factor - len(kernel)) // 2
    shrunk = F.conv2d(scene[..., first:, first:], kernel[None, None], stride=factor)
    torch.testing.assert_close(shrunk[..., :4, :4], expected)


def test_the_truth_of_a_dim_blurred_scene_is_on_the_scale_of_its_picture(monkeypatch):
    def dim(random, scene):
        return sensors.capture(lambda: scene / 10, lambda: scene / 10)

    monkeypatch.setitem(degradations.SOURCES, "photons", (dim, 1))
    random, scenes, kernel = np.random.default_rng(0), Scenes([photo(96, colour=True)[0]]), np.full((1, 9), 1 / 9)
    picture, truth, *_ = degradations.degrade_at_random(random, scenes, 48, 1, kernel=kernel, kinds={"high range": 1})
    assert picture == pytest.approx(ndimage.convolve(truth, kernel[None], mode="mirror"), rel=1e-4)


def test_a_plain_crop_counts_for_less_after_a_blur_than_after_noise_alone():
    crops, errors = torch.zeros(2, 1, 8, 8), torch.tensor([1e-5, 1e-3], requires_grad=True)

    def weight_of_plain(kernel):
        batch = Batch(crops, crops, kernel, torch.full((2,), 0.01), "circular", torch.zeros(2, dtype=torch.bool))
        plain, detailed = torch.autograd.grad(log_loss(errors, batch), errors)[0]
        return float(plain / detailed)

    assert 1 < weight_of_plain(torch.ones(2, 1, 3, 3) / 9) < weight_of_plain(None) / 3
