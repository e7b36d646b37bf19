import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tntf_torch import FrameletCoefficients, FrameletTransform
from tntf_torch._filters.convolution import exact_convolution
from tntf_torch._filters.taps import DHF
from tntf_torch._terms.group_norms import NAMED_REGULARIZERS

sides = st.integers(1, 12)
LINEAR_SPLINE = np.array([[1, 2, 1], [2**0.5, 0, -(2**0.5)], [-1, 2, -1]]) / 4
SPLINE = np.array([np.outer(a, b) for a in LINEAR_SPLINE for b in LINEAR_SPLINE])


@given(
    sides,
    sides,
    st.lists(st.sampled_from(["dhf", "dct", "haar", "bspline", SPLINE]), min_size=1, max_size=3),
    st.booleans(),
)
def test_synthesis_is_the_inverse_and_the_adjoint(height, width, banks, dilated):
    transform, x = FrameletTransform(banks, dilated=dilated), torch.randn(2, 2, height, width, dtype=torch.float64)
    low, high = transform(x)
    torch.testing.assert_close(transform.synthesis(FrameletCoefficients(low, high)), x)
    other = FrameletCoefficients(torch.randn_like(low), tuple(map(torch.randn_like, high)))
    forward = (low * other.low).sum() + sum((a * b).sum() for a, b in zip(high, other.high, strict=True))
    torch.testing.assert_close(forward, (x * transform.synthesis(other)).sum())


@pytest.mark.parametrize("dilated", [False, True])
def test_subbands_are_the_papers_correlations(dilated, device):
    x = torch.rand(1, 1, 9, 11)
    _, (haar, dct) = FrameletTransform(dilated=dilated)(x.to(device))
    right, below, diagonal = x.roll(-1, 3), x.roll(-1, 2), x.roll((-1, -1), (2, 3))
    expected = [x - diagonal, below - right, x - right, x - below, below - diagonal, right - diagonal]
    torch.testing.assert_close(haar.cpu(), torch.stack(expected, 2) / 4)
    taps = np.outer([1, 1, 1], [1, 0, -1]) * 6**0.5 / 18
    spread = np.kron(taps, [[1, 0], [0, 0]])[:5, :5] if dilated else taps
    low = ((x + right + below + diagonal) / 4)[0, 0].numpy()
    np.testing.assert_allclose(dct[0, 0, 0].cpu(), ndimage.correlate(low, spread, mode="wrap"), atol=1e-6)


def test_merged_bank_is_both_levels():
    x = torch.rand(2, 1, 7, 8, dtype=torch.float64)
    _, (haar, dct) = FrameletTransform()(x)
    torch.testing.assert_close(NAMED_REGULARIZERS["tntf"].analyse(x), torch.cat([haar[:, :, :4], dct], 2))


@pytest.mark.parametrize("name", NAMED_REGULARIZERS)
@given(sides, sides)
def test_every_regulariser_has_its_adjoint_and_norm_bound(name, height, width):
    regularizer = NAMED_REGULARIZERS[name]
    x = torch.randn(1, 2 * (1 + regularizer._auxiliary_fields), height, width, dtype=torch.float64)
    s = torch.randn_like(bands := regularizer.analyse(x))
    torch.testing.assert_close((bands * s).sum(), (x * regularizer.adjoint(s)).sum())
    for _ in range(10):
        x = regularizer.adjoint(regularizer.analyse(x / (x.norm() + 1e-30)))
    assert x.norm() <= regularizer.squared_norm + 1e-9


@pytest.mark.parametrize("transposed", [False, True])
def test_the_cuda_convolution_has_exact_derivatives(transposed):
    x, weight = torch.rand(1, 2, 5, 5).double().requires_grad_(), torch.rand(2, 1, 2, 2).double()

    def convolve(x):
        return exact_convolution(x, weight, 2, 2, transposed)

    assert torch.autograd.gradcheck(convolve, x, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(convolve, x)


@pytest.mark.parametrize(
    ("banks", "cause"), [([DHF[:5]], "tight"), (["daubechies"], "'dhf', 'dct'"), ([], "non-empty")]
)
def test_bad_banks_are_refused(banks, cause):
    with pytest.raises(ValueError, match=cause):
        FrameletTransform(banks)
