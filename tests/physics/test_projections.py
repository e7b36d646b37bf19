"""Operators that only select, such as single-coil MRI, take a shorter way to the same step."""

import pytest
import torch

from tntf_torch import TNTF, LearnedTNTF, LinearOperator
from tntf_torch._physics.models import base
from tntf_torch._tensors.linear_maps import projection_eigenvalue

from helpers import photo

CLEAN = photo(48)
LINES = (torch.arange(25) % 3 == 0) | (torch.arange(25) < 4)


def filtering(gains):
    def filtered(x):
        return torch.fft.irfft2(torch.fft.rfft2(x) * gains, s=x.shape[2:])

    return filtered


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_projection_is_told_from_what_is_nearly_one(dtype):
    like, gains = CLEAN.to(dtype), LINES.to(dtype)
    assert float(projection_eigenvalue(filtering(3 * gains), like)) == pytest.approx(3)
    assert projection_eigenvalue(filtering(gains * torch.linspace(1, 0.999, 25)), like) is None
    assert projection_eigenvalue(filtering(0 * gains), like) is None


def test_an_operator_that_is_being_learned_takes_the_long_way():
    assert projection_eigenvalue(filtering(LINES.float().requires_grad_()), CLEAN) is None


@pytest.mark.parametrize("layer", [TNTF(iterations=20), LearnedTNTF.pretrained()], ids=["classical", "learned"])
@pytest.mark.parametrize("sigma", [0.0005, 0.02])
def test_the_short_way_gives_the_same_result_and_gradient_in_fewer_calls(layer, sigma, monkeypatch):
    select, calls = filtering(2 * LINES.double()), []
    operator = LinearOperator(lambda x: calls.append(1) or select(x), select)

    def solved():
        calls.clear()
        z = select(CLEAN.double()).requires_grad_()
        u = layer(z, sigma, operator=operator)
        return (u, *torch.autograd.grad((u * CLEAN).sum(), z)), len(calls)

    short, short_calls = solved()
    monkeypatch.setattr(base, "projection_eigenvalue", lambda *_: None)
    long, long_calls = solved()
    torch.testing.assert_close(short, long)
    assert short_calls < 0.8 * long_calls


@torch.no_grad()
def test_an_empty_imaginary_part_takes_the_range_of_the_real_one():
    image, random = photo(96) + 0j, torch.Generator().manual_seed(0)
    lines = (torch.rand(96, generator=random) < 0.2) | (torch.fft.fftfreq(96).abs() < 0.04)
    mri = LinearOperator(lambda x: torch.fft.fft2(x, norm="ortho") * lines, like=image)
    z = mri.forward(image + 0.01 * 2**0.5 * torch.randn(image.shape, dtype=image.dtype, generator=random))
    measuring, told = LearnedTNTF.pretrained(), LearnedTNTF.pretrained()
    told._has_unit_range = True
    errors = [(layer(z, 0.01, operator=mri) - image).norm() for layer in (measuring, told)]
    assert errors[0] < 1.05 * errors[1]
