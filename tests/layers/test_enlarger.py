"""The last stage that downsampling has to itself."""

from copy import deepcopy

import pytest
import torch
from torch import nn

from tntf_torch import LearnedTNTF, LinearOperator

from helpers import BOX, photo, psnr

SMALL = {"stages": 2, "width": 6, "design": "joint"}
HALVE = LinearOperator.downsampling(2)


def without_enlarger(layer):
    plain = deepcopy(layer)
    plain._set_enlarger(False)
    return plain


def test_a_new_enlarger_gives_what_the_last_stage_gives():
    layer, z = LearnedTNTF(**SMALL, enlarger=True), torch.rand(1, 3, 8, 8)
    torch.testing.assert_close(layer(z, 0.05, operator=HALVE), without_enlarger(layer)(z, 0.05, operator=HALVE))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"kernel": BOX},
        {"operator": LinearOperator(lambda x: x / 2, lambda y: y / 2)},
        {"operator": LinearOperator.downsampling(1, BOX)},
    ],
)
def test_nothing_but_downsampling_uses_it(options):
    layer, z = LearnedTNTF.pretrained(), torch.rand(1, 3, 12, 12)
    assert torch.equal(layer(z, 0.05, **options), without_enlarger(layer)(z, 0.05, **options))


@pytest.mark.parametrize("colour", [False, True])
def test_the_shipped_one_enlarges_better_than_the_last_stage(colour):
    layer, clean = LearnedTNTF.pretrained(), photo(160, colour=colour)
    z = HALVE.forward(clean) + 0.005 * torch.randn(1, clean.shape[1], 80, 80)
    better, plain = (psnr(each(z, 0.005, operator=HALVE), clean) for each in (layer, without_enlarger(layer)))
    assert better > plain


@pytest.mark.parametrize("stored", [False, True])
def test_a_layer_gains_or_loses_it_with_a_state_dict(stored):
    source = LearnedTNTF(**SMALL, enlarger=stored)
    model = nn.Sequential(LearnedTNTF(**SMALL, enlarger=not stored).double().requires_grad_(False))
    model.load_state_dict(nn.Sequential(source).state_dict())
    torch.testing.assert_close(model[0].state_dict(), source.double().state_dict())
    assert model[0].format_version == 2 + stored
    assert not any(parameter.requires_grad for parameter in model.parameters())


def test_a_trainable_layer_warns_when_it_gains_one():
    with pytest.warns(UserWarning, match="has a super-resolution stage.*make its optimiser after loading"):
        LearnedTNTF(**SMALL).load_state_dict(LearnedTNTF(**SMALL, enlarger=True).state_dict())


def test_it_needs_the_joint_design():
    with pytest.raises(ValueError, match="enlarger needs design='joint'"):
        LearnedTNTF(enlarger=True)
