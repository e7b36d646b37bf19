import numpy as np
import skimage.data
import torch
from PIL import Image
from scipy import ndimage, signal

from tntf_torch import KernelField, blur, estimate_kernel, load_kernel, restore
from tntf_torch._physics import kernels

from helpers import likeness, tntf

SIDE, SKY = 192, 100


def find_width(place):
    """The deviation of a star, which grows towards the corners."""
    return 1.2 + 2.4 * np.square(np.subtract(place, 0.5)).sum(-1)


def draw_stars(count=6):
    random, pixels = np.random.default_rng(0), np.indices((SIDE, SIDE))
    places = (np.indices((count, count)).reshape(2, -1).T + random.uniform(0.4, 0.6, (count**2, 2))) / count
    fluxes, sky = random.uniform(3e4, 2e5, count**2), np.full((SIDE, SIDE), float(SKY))
    distances = np.linalg.norm(pixels - SIDE * places[..., None, None], axis=1)
    for distance, width, flux in zip(distances, find_width(places), fluxes, strict=True):
        sky += flux / (2 * np.pi * width**2) * np.exp(-((distance / width) ** 2) / 2)
    return random.poisson(sky).astype(np.float32), distances, fluxes


def test_the_field_of_a_frame_of_stars_has_their_widths():
    field = estimate_kernel(draw_stars()[0], field=True).kernels.numpy()
    squares = np.square(np.indices(field.shape[2:]) - field.shape[2] // 2).sum(0)
    places = np.moveaxis(np.indices(field.shape[:2]) + 0.5, 0, 2) / len(field)
    assert len(field) >= 3
    np.testing.assert_allclose(np.sqrt((field * squares).sum((2, 3)) / 2), find_width(places), rtol=0.15)


def test_auto_gathers_the_light_of_each_star_everywhere():
    counts, distances, fluxes = draw_stars()
    result, info = restore(counts, "auto", return_info=True)
    assert isinstance(info.kernel, KernelField) and not info.warnings
    np.testing.assert_allclose([(result[each < 3] - SKY).sum() for each in distances], fluxes, rtol=0.05)


def test_stars_are_points_even_if_none_lies_under_the_sharpest_kernel():
    counts, distances, fluxes = draw_stars(count=2)
    places, point = (np.moveaxis(np.indices((3, 3)), 0, 2) + 0.5) / 3, np.pad([[1.0]], 8)
    field = KernelField(
        np.array([[ndimage.gaussian_filter(point, width) for width in row] for row in find_width(places)])
    )
    result = restore(counts, field)
    np.testing.assert_allclose([(result[each < 2.5] - SKY).sum() for each in distances], fluxes, rtol=0.05)


def test_without_a_field_the_stars_give_the_kernel_of_the_centre():
    assert likeness(estimate_kernel(draw_stars()[0]), kernels.gaussian(find_width([0.5, 0.5]))) > 0.98


def test_the_command_saves_a_field_beside_the_kernel_of_the_centre(tmp_path):
    Image.fromarray(draw_stars()[0]).save(source := tmp_path / "a.tif")
    options = "--kernel", "auto", "--save-kernel", tmp_path / "kernel.png", "--method", "learned"
    assert tntf("restore", source, "-o", tmp_path / "b.tif", *options).exit_code == 0
    field = load_kernel(tmp_path / "kernel.npz").kernels
    torch.testing.assert_close(load_kernel(tmp_path / "kernel.png"), field[3, 3], atol=1e-4, rtol=0)


def test_the_field_of_a_camera_that_turns_is_right_in_its_corners():
    time, places = np.linspace(-1, 1, 100)[:, None], np.linspace(-1, 1, 7)
    path = np.hstack([3 * time**2 - 1, 7 * time])
    paths = [path + 2.5 * time * [across, -down] for down in places for across in places]
    true = kernels.stack_centred([kernels.trace(each) for each in paths])[:, 0].unflatten(0, (7, 7)).float()
    scene = torch.from_numpy(skimage.data.astronaut()[:416, 32:448].mean(2) / 255).float()[None, None]
    picture = blur(scene, KernelField(true)) + 0.004 * torch.randn(416, 416, generator=torch.Generator().manual_seed(0))
    found = estimate_kernel(picture, field=True).kernels
    corners = (0, 0), (0, -1), (-1, 0), (-1, -1)
    leads = [likeness(found[at], true[at]) - likeness(true[3, 3], true[at]) for at in corners]
    assert min(leads) > 0 and np.mean(leads) > 0.05


def test_even_blur_gives_a_field_of_one_kernel():
    picture = signal.convolve2d(skimage.data.camera()[60:200, 160:300] / 255, kernels.disk(3), "valid")
    field = estimate_kernel(picture, field=True).kernels
    assert field.shape[:2] == (1, 1) and likeness(field[0, 0], kernels.disk(3)) > 0.97
