"""The quick ways for a large picture on the CPU give what the definition does."""

import pytest
import torch

from tntf_torch import TNTF, LearnedTNTF, NoiseModel
from tntf_torch._model import formulation

from helpers import LOPSIDED


@pytest.mark.parametrize("make", [lambda **given: TNTF(iterations=5, **given), LearnedTNTF.pretrained])
@pytest.mark.parametrize("kernel", [LOPSIDED, torch.linspace(0, 0.2, 9)[None], torch.full((2, 1, 6, 7), 1 / 42).tril()])
def test_refilling_by_bands_equals_refilling_by_whole_transforms(make, kernel, monkeypatch):
    asked, z = [], torch.rand(2, 1, 45, 70).double()
    monkeypatch.setattr(formulation, "saves_transforms", lambda *_: not asked.append(True))
    with torch.no_grad():
        quick, defined = (make(backend=backend)(z, 0.02, kernel=kernel) for backend in ("numba", "conv"))
    assert asked == [True]
    torch.testing.assert_close(quick, defined)


@pytest.mark.parametrize("noise", [None, NoiseModel([0, 1], [[1e-4, 4e-4], [2e-4, 2e-4], [0, 9e-4]], luma_chroma=True)])
def test_planes_solved_in_turn_equal_planes_solved_together(noise, monkeypatch):
    monkeypatch.setattr("tntf_torch._layers.unrolling._CACHED_PIXELS", 100)
    monkeypatch.setattr("tntf_torch._backends.fused._LARGE_PLANE", 100)
    z = torch.rand(2, 3, 30, 41).double()
    quick, defined = (TNTF(LOPSIDED, iterations=4, colour=True, backend=b)(z, noise=noise) for b in ("numba", "conv"))
    torch.testing.assert_close(quick, defined)
