"""What the equivariant design has built in, so that it holds for any weights."""

import pytest
import torch

from tntf_torch import LearnedTNTF, LinearOperator
from tntf_torch._training.warm_start import change_design

from helpers import BOX, JOINT_WEIGHTS, degrade, photo, psnr


@pytest.fixture(scope="module")
def shipped():
    """Trained weights, since a new network's planner ignores σ."""
    return LearnedTNTF.pretrained()


@pytest.mark.parametrize("kernel", [None, BOX])
@pytest.mark.parametrize(("weights", "design"), [(None, "joint"), (JOINT_WEIGHTS, "equivariant")])
def test_either_design_starts_out_as_the_other(weights, design, kernel):
    source, clean = LearnedTNTF.pretrained(weights=weights), photo(64, colour=True)
    z = degrade(clean, kernel, 0.05, "mirror")
    scores = [psnr(layer(z, 0.05, kernel=kernel), clean) for layer in (source, change_design(source, design))]
    assert scores[0] == pytest.approx(scores[1], abs=0.1)


@pytest.mark.parametrize(("factor", "offset"), [(0.001, 0), (255, -100)])
@pytest.mark.parametrize("given", [{}, {"kernel": BOX}, {"operator": LinearOperator.downsampling(2)}])
@pytest.mark.parametrize("sigma", [0, 0.03])
def test_the_result_follows_a_scaling_and_an_offset(shipped, factor, offset, given, sigma):
    z = degrade(photo(24, colour=True), BOX, 0.03).double()
    moved = shipped(factor * z + offset, factor * sigma, **given)
    torch.testing.assert_close((moved - offset) / factor, shipped(z, sigma, **given), atol=1e-5, rtol=0)


@pytest.mark.parametrize("kernel", [None, BOX])
@pytest.mark.parametrize("sigma", [0.01, 0.2])
def test_a_flat_picture_stays_flat(shipped, kernel, sigma):
    z = torch.tensor([0.2, 0.5, 0.7]).view(1, 3, 1, 1).expand(-1, -1, 30, 41)
    assert (shipped(z, sigma, kernel=kernel) - z).abs().max() < 1e-3 * sigma


def test_a_very_bright_point_stays_local(shipped):
    clean = photo(128)
    z, is_far = degrade(clean, None, 0.05), torch.ones_like(clean, dtype=torch.bool)
    lit, is_far[..., 20:44, 20:44] = z.clone(), False
    lit[..., 31:33, 31:33] = 1e5
    errors = [(shipped(each, 0.05) - clean)[is_far].square().mean() for each in (z, lit)]
    assert errors[1] < 1.1 * errors[0]


def test_a_few_points_are_not_taken_for_a_picture_of_noise(shipped):
    scene = torch.zeros(1, 1, 48, 48)
    scene[..., 20, 20], scene[..., 30, 34] = 5, 3
    assert shipped(degrade(scene, BOX, 0.001), 0.001, kernel=BOX).max() > 2.5


def test_gradients_are_right_through_the_measured_range():
    torch.manual_seed(0)
    layer = LearnedTNTF(stages=2, width=4, design="equivariant").double()
    torch.nn.init.normal_(layer.planner.head.weight, std=0.3)
    z, sigma = torch.rand(1, 1, 5, 6).double().requires_grad_(), torch.tensor(0.05).double().requires_grad_()
    assert torch.autograd.gradcheck(layer, (z, sigma), fast_mode=True)
    flat = torch.ones(1, 3, 8, 8).double().requires_grad_()
    assert torch.autograd.grad(layer(flat, 0.1).square().sum(), flat)[0].isfinite().all()


@pytest.mark.parametrize("kernel", [None, BOX])
def test_fewer_iterations_use_only_the_first_stages(kernel):
    layer = LearnedTNTF(kernel, width=4, design="equivariant", iterations=3)
    layer(torch.rand(1, 1, 12, 12), 0.05).square().sum().backward()
    assert [stage.blocks[0].first.weight.grad is not None for stage in layer.networks] == [True] * 3 + [False] * 3


@pytest.mark.parametrize("design", ["compact", "joint", "equivariant"])
@pytest.mark.parametrize("kernel", [None, BOX])
def test_more_iterations_than_stages_converge(design, kernel):
    torch.manual_seed(0)
    layer, z, images = (
        LearnedTNTF(kernel, stages=2, width=4, design=design, iterations=30),
        torch.rand(1, 1, 12, 12),
        [],
    )
    with torch.no_grad():
        layer.solve(z, 0.05, callback=lambda _, image: images.append(image))
        torch.testing.assert_close(layer(z, 0.05), images[-1])
    steps = torch.stack(images).diff(dim=0).flatten(1).norm(dim=1)
    assert len(images) == 30 and steps[-1] < 0.01 * steps[1]


def test_the_number_of_iterations_is_checked():
    with pytest.raises(ValueError, match="iterations"):
        LearnedTNTF.pretrained(iterations=0)
