"""The quick ways for a large picture on the CPU give what the definition does."""

import pytest
import torch

from tntf_torch import TNTF, LearnedTNTF, NoiseModel
from tntf_torch._backends.numba import margins
from tntf_torch._physics.grid import STRIDE, Grid

from helpers import LOPSIDED, degrade, photo, psnr


@pytest.mark.parametrize("make", [lambda **given: TNTF(iterations=5, **given), LearnedTNTF.pretrained])
@pytest.mark.parametrize("kernel", [LOPSIDED, torch.linspace(0, 0.2, 9)[None], torch.full((2, 1, 6, 7), 1 / 42).tril()])
def test_refilling_directly_equals_refilling_by_whole_transforms(make, kernel, monkeypatch):
    asked, z = [], torch.rand(2, 1, 45, 70).double()
    monkeypatch.setattr(margins, "saves_transforms", lambda *_: not asked.append(True))
    with torch.no_grad():
        quick, defined = (make(backend=backend)(z, 0.02, kernel=kernel) for backend in ("numba", "conv"))
    assert asked == [True]
    torch.testing.assert_close(quick, defined)


@pytest.mark.parametrize(
    ("picture", "kernel"),
    [((2, 3, 150, 131), (1, 3, 8, 5)), ((1, 2, 3, 2), (1, 1, 9, 12)), ((1, 1, 1, 90), (1, 1, 3, 71))],
    ids=["many blocks", "smaller than its kernel", "a kernel wider than a block"],
)
def test_refilling_directly_holds_for_any_shape_and_for_a_solve_that_is_watched(picture, kernel, monkeypatch):
    monkeypatch.setattr(margins, "saves_transforms", lambda *_: True)
    random = torch.Generator().manual_seed(0)
    z, taps = (torch.rand(shape, generator=random, dtype=torch.float64) for shape in (picture, kernel))
    taps = taps * (taps > 0.5)
    quick, defined = (
        TNTF(taps / taps.sum(), backend=backend).solve(z, 0.02, iterations=4, callback=lambda *_: None)
        for backend in ("numba", "conv")
    )
    torch.testing.assert_close(quick.image, defined.image)
    torch.testing.assert_close(quick.state.carry, defined.state.carry)


@pytest.mark.parametrize("shape", [(1, 1, 40, 30), (2, 3, 7, 30), (1, 3, 1, 30), (5, 1, 2, 30)])
@pytest.mark.parametrize("parts", [2, 3])
def test_estimating_in_place_holds_wherever_the_threads_meet(shape, parts, monkeypatch):
    monkeypatch.setattr("tntf_torch._backends.numba.threads.thread_count", lambda pixels: parts)
    z = torch.rand(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    quick, defined = (TNTF(boundary="circular", iterations=5, backend=b)(z, 0.1) for b in ("numba", "conv"))
    torch.testing.assert_close(quick, defined)


@pytest.mark.parametrize("noise", [None, NoiseModel([0, 1], [[1e-4, 4e-4], [2e-4, 2e-4], [0, 9e-4]], luma_chroma=True)])
def test_planes_solved_in_turn_equal_planes_solved_together(noise, monkeypatch):
    monkeypatch.setattr("tntf_torch._layers.unrolling._CACHED_VALUES", 100)
    monkeypatch.setattr("tntf_torch._backends.spectra._LARGE_PLANE", 100)
    z = torch.rand(2, 3, 30, 41).double()
    quick, defined = (TNTF(LOPSIDED, iterations=4, colour=True, backend=b)(z, noise=noise) for b in ("numba", "conv"))
    torch.testing.assert_close(quick, defined)


@pytest.mark.parametrize("rows", [1, 2])
def test_a_thin_picture_is_solved_on_a_thin_grid_and_no_worse_for_it(rows, monkeypatch):
    clean = photo(96, 200).view(-1, 1, rows, 200)[::8]
    z = degrade(clean, None, 0.05)
    assert Grid.around((rows, 200), None, "unknown").shape[0] == STRIDE
    thin = TNTF()(z, 0.05)
    monkeypatch.setattr(Grid, "around", lambda picture, *_: Grid((12, 216), tuple(picture)))
    assert psnr(thin, clean) > psnr(TNTF()(z, 0.05), clean)
