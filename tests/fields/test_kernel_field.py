import itertools

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import signal
from torch import nn

from tntf_torch import TNTF, KernelField, LearnedTNTF, LinearOperator, Poisson, blur, load_kernel, restore
from tntf_torch._physics import kernels
from tntf_torch._physics.models import VaryingBlur

from helpers import LOPSIDED, photo, psnr, read, tntf


def draw(*shape, seed=0):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def make_turning_field(rows=2, columns=3, length=11):
    """Streaks, each at an angle of its own."""
    streaks = [kernels.motion(length, 25 * index) for index in range(rows * columns)]
    return KernelField(kernels.stack_centred(streaks)[:, 0].unflatten(0, (rows, columns)).float())


def record(scene, field, sigma=0.01):
    return blur(scene, field) + sigma * torch.randn(scene.shape, generator=torch.Generator().manual_seed(0))


def spread_by_scipy(scene, field, boundary):
    """The definition: each kernel spreads its bilinear share of the scene."""
    (rows, columns, *taps), rim, total = field.shape, 12, 0
    mode = {"reflect": "reflect", "circular": "wrap"}[boundary]

    def share(index, count, size):
        pixels = np.arange(-rim, size + rim)
        centres = (np.arange(count) + 0.5) * size / count - 0.5
        return np.interp(pixels % size if boundary == "circular" else pixels, centres, np.eye(count)[index])

    for row, column in itertools.product(range(rows), range(columns)):
        shares = np.outer(share(row, rows, len(scene)), share(column, columns, scene.shape[1]))
        total = total + signal.convolve2d(np.pad(scene, rim, mode) * shares, field[row, column])
    return total[rim + taps[0] // 2 :, rim + taps[1] // 2 :][: len(scene), : scene.shape[1]]


@pytest.mark.parametrize("boundary", ["reflect", "circular"])
@pytest.mark.parametrize("shape", [(2, 3, 5, 4), (1, 4, 1, 7), (3, 1, 6, 6), (30, 2, 3, 3)])
def test_the_blur_is_its_definition_and_has_the_right_adjoint(shape, boundary):
    field, scene, other = draw(*shape), draw(2, 2, 17, 22, seed=1), draw(2, 2, 17, 22, seed=2)
    blurred = blur(scene, KernelField(field), boundary)
    np.testing.assert_allclose(blurred[1, 1], spread_by_scipy(scene[1, 1].numpy(), field.numpy(), boundary), atol=1e-12)
    torch.testing.assert_close((blurred * other).sum(), (scene * VaryingBlur(field, boundary).adjoint(other)).sum())


def test_equal_kernels_are_an_even_blur():
    scene, field = photo(40), KernelField(LOPSIDED.expand(2, 2, -1, -1))
    torch.testing.assert_close(blur(scene, field), blur(scene, LOPSIDED))
    z = record(scene, field)
    for layer in (TNTF(), LearnedTNTF.pretrained()):
        assert psnr(layer(z, 0.01, kernel=field), layer(z, 0.01, kernel=LOPSIDED)) > 40


@pytest.mark.parametrize("differentiation", ["unrolled", "implicit"])
def test_it_converges_to_the_minimiser_of_the_general_operator(differentiation):
    field = KernelField(draw(2, 2, 3, 3) / 4.5)
    z = record(photo(12).double(), field)
    options = {"regularizer": "tv", "lam": 0.003, "iterations": 300, "boundary": "circular"}
    expected = TNTF(**options)(z, 0.01, operator=LinearOperator(lambda u: blur(u, field, "circular"), like=z))
    torch.testing.assert_close(
        TNTF(field, differentiation=differentiation, **options)(z, 0.01), expected, atol=2e-3, rtol=0
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: TNTF(iterations=3),
        lambda: TNTF(iterations=3, differentiation="checkpointed", boundary="reflect"),
        lambda: LearnedTNTF.pretrained(iterations=2),
    ],
)
def test_gradients_in_the_kernels_and_the_picture(make):
    layer, taps, z = make().double(), draw(2, 2, 3, 3).requires_grad_(), photo(10).double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda z, taps: layer(z, 0.02, kernel=KernelField(taps / 4.5)), (z, taps), fast_mode=True, eps=1e-7, atol=1e-4
    )


def test_a_layer_stores_and_learns_it():
    taps = make_turning_field().kernels
    layer = TNTF(KernelField(nn.Parameter(taps.clone())), iterations=2)
    layer(photo(24), 0.01).square().sum().backward()
    assert [name for name, each in layer.named_parameters() if each.grad.any()] == ["kernel.kernels"]
    other = TNTF(KernelField(mine := torch.ones(1, 1, 3, 3)), iterations=2)
    other.load_state_dict(layer.state_dict())
    assert torch.equal(other.kernel.kernels, taps) and mine.eq(1).all()


def test_other_data_terms_gaps_and_complex_pictures():
    scene, field = photo(48), make_turning_field(length=7)
    z, before = record(scene, field).clamp_min(0), psnr(blur(scene, field), scene)
    weights = (draw(1, 1, 48, 48) > 0.3).float()
    assert psnr(TNTF(field)(z * weights, 0.01, data_weights=weights), scene) > before + 1.5
    assert psnr(TNTF(field, data_term=Poisson(3e-4))(z), scene) > before + 1.5
    assert psnr(TNTF(field)(z * 1j, 0.014).imag, scene) > before + 1.5


@pytest.mark.parametrize("method", ["learned", "tntf"])
def test_restore_does_about_as_well_as_under_even_blur(method):
    scene, field = photo(144, colour=True), make_turning_field()
    even = [psnr(restore(record(scene, each), each, method=method), scene) for each in field.kernels[0, ::2]]
    result, info = restore(record(scene, field), KernelField(3 * field.kernels), method=method, return_info=True)
    assert psnr(result, scene) > np.mean(even) - 0.7 and not info[0].warnings
    torch.testing.assert_close(info[0].kernel.kernels, field.kernels)


@pytest.mark.parametrize("boundary", ["unknown", "circular"])
def test_each_tile_gets_its_own_part_of_the_field(boundary):
    scene, field = photo(72, 200), make_turning_field(1, 4, length=7)
    z = blur(scene, field, "reflect" if boundary == "unknown" else boundary) + 0.01 * draw(1, 1, 72, 200).sub(0.5)
    whole, tiled = (restore(z, field, sigma=0.005, tile=tile, boundary=boundary) for tile in (None, 72))
    assert psnr(tiled, scene) > psnr(whole, scene) - 0.2


def test_the_commands_read_a_field(tmp_path):
    field = make_turning_field()
    np.savez(path := tmp_path / "field.npz", kernel_field=field.kernels.numpy())
    torch.testing.assert_close(load_kernel(path).kernels, field.kernels)
    Image.fromarray((255 * photo()[0, 0]).byte().numpy()).save(source := tmp_path / "a.png")
    assert tntf("degrade", source, "-o", tmp_path / "b.png", "--kernel", path, "--sigma", 0.01).exit_code == 0
    options = "--kernel", path, "--report", tmp_path / "report.html"
    assert tntf("restore", tmp_path / "b.png", "-o", tmp_path / "c.png", *options).exit_code == 0
    assert psnr(read(tmp_path / "c.png"), photo()) > psnr(read(tmp_path / "b.png"), photo()) + 4
    assert "2 kernels" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"kernel": np.ones((3, 3))}, "an array called kernel_field"),
        ({"kernel_field": np.ones((3, 3))}, "must have shape"),
        ({"kernel_field": np.ones((1, 1, 3, 3)), "format": 2}, "upgrade"),
        ({"kernel_field": np.full((1, 2, 3, 3), np.nan)}, "must be finite"),
        ({"kernel_field": np.zeros((40, 40, 90, 90), bool)}, "at most"),
    ],
)
def test_a_bad_file_is_refused(tmp_path, arrays, message):
    np.savez_compressed(path := tmp_path / "field.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        load_kernel(path)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: KernelField(torch.ones(3, 3)), r"\(rows, columns, h, w\)"),
        (lambda: KernelField(torch.ones(0, 2, 3, 3)), "not be empty"),
        (lambda: TNTF.paper(make_turning_field())(photo(), 0.01), "one kernel for the whole picture"),
        (lambda: blur(torch.ones(1, 1, 4, 8, 8), make_turning_field(), dims=3), "dims must be 2"),
        (lambda: restore(torch.rand(4, 8, 8), make_turning_field(), dims=3), "dims must be 2"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
