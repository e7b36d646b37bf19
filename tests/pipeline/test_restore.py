import io
from unittest import mock

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw

from tntf_torch import TNTF, LearnedTNTF, restore
from tntf_torch._networks.joint import JointStage
from tntf_torch._pipeline.execute import batching, devices, tiles

from helpers import BOX, LOPSIDED, degrade, photo, psnr

CLEAN = photo(64, 72, colour=True)
NOISY = degrade(CLEAN, BOX, 0.02, "mirror").clamp(0, 1)
BYTES = (NOISY[0] * 255).round().byte().permute(1, 2, 0).numpy()


@pytest.mark.parametrize("method", ["auto", "fast", "learned", "tntf", "paper"])
def test_every_method_improves_a_picture(method, device):
    z = degrade(CLEAN, BOX, 0.02)
    assert psnr(restore(z, 7 * BOX, method=method, boundary="circular", device=device), CLEAN) > psnr(z, CLEAN) + 3


@pytest.mark.parametrize("kernel", [None, BOX])
def test_the_fast_method_runs_at_most_half_of_the_stages_and_beats_the_classical_solver(kernel):
    z, stages, scores = degrade(CLEAN, kernel, 0.05, "mirror"), [], []
    for method in ("fast", "auto"):
        restore(z, kernel, method=method)  # A first use may try half precision.
        with mock.patch.object(JointStage, "forward", autospec=True, side_effect=JointStage.forward) as stage:
            scores.append(psnr(restore(z, kernel, method=method), CLEAN))
        stages.append(stage.call_count)
    assert 0 < 2 * stages[0] <= stages[1]
    assert scores[1] > scores[0] > psnr(restore(z, kernel, method="tntf"), CLEAN)


def test_the_fast_method_refuses_weights_that_never_learned_to_stop_early(tmp_path):
    LearnedTNTF(stages=2, width=4, design="joint").save(tmp_path / "weights.npz")
    with pytest.raises(ValueError, match="equivariant design"):
        restore(NOISY, method="fast", weights=tmp_path / "weights.npz")


@pytest.mark.parametrize(
    "image",
    [
        NOISY,
        NOISY[0].double(),
        NOISY[0, 0].half(),
        NOISY.bfloat16(),
        NOISY[:0],
        (NOISY * 255).byte(),
        NOISY[0].repeat(2, 1, 1)[:5],
        BYTES,
        BYTES[::-1, :, 0],
        BYTES[..., :1].astype(">u2"),
        BYTES.astype(np.int64),
        BYTES > 99,
        BYTES[:1, :1],
    ],
    ids=lambda image: f"{image.dtype}{tuple(image.shape)}",
)
def test_the_same_kind_comes_back(image):
    before = image.clone() if torch.is_tensor(image) else image.copy()
    restored = restore(image, BOX, method="tntf")
    assert (type(restored), restored.dtype, restored.shape) == (type(image), image.dtype, image.shape)
    assert (image == before).all()


@pytest.mark.parametrize("mode", ["L", "RGB", "RGBA", "LA", "CMYK", "F", "I", "I;16", "P"])
def test_pil_images_keep_mode_and_alpha(mode):
    image = Image.fromarray(BYTES).convert("L" if mode == "I;16" else mode).convert(mode)
    if mode.endswith("A"):
        image.putalpha(Image.effect_noise(image.size, 50))
    restored = restore(image, BOX, method="tntf")
    assert (restored.mode, restored.size) == ("RGB" if mode == "P" else mode, image.size)
    assert np.mean(restored) == pytest.approx(np.mean(image.convert(restored.mode)), rel=0.01)
    if mode.endswith("A"):
        assert restored.getchannel("A").tobytes() == image.getchannel("A").tobytes()


@pytest.mark.parametrize("sigma", [None, 0.02])
@pytest.mark.parametrize(
    ("white", "dtype"), [(255, np.float32), (4095, np.uint16), (65535, np.uint16), (65535, np.float64)]
)
def test_the_scale_does_not_matter(white, dtype, sigma):
    scaled = (BYTES * (white / 255)).round().astype(dtype)
    # A range that was only guessed is no upper bound.
    assert psnr(restore(scaled, BOX, sigma=sigma).clip(0, white) / white, restore(BYTES / 255, BOX, sigma=sigma)) > 60


@pytest.mark.parametrize(("gain", "offset"), [(40, 0), (1, -0.3), (1e-6, 0), (1, 1000)])
def test_floats_beyond_the_range_are_not_clipped(gain, offset):
    z = NOISY.double()
    assert psnr((restore(gain * z + offset, BOX, clip=False) - offset) / gain, restore(z, BOX, clip=False)) > 60
    if offset or gain > 1:
        free = restore(gain * z + offset, BOX, clip=False)
        assert torch.equal(restore(gain * z + offset, BOX), free if offset else free.clamp_min(0))


def test_brightness_and_channel_ratios_are_kept():
    z = degrade(CLEAN * torch.tensor([1, 0.5, 0.1])[:, None, None], BOX, 0.01)
    torch.testing.assert_close(restore(z, BOX, boundary="circular").mean((2, 3)), z.mean((2, 3)), atol=1e-3, rtol=0)


def test_grey_stored_as_colour_stays_grey():
    assert np.array_equal(restore(BYTES[..., [0, 0, 0]], BOX), restore(BYTES[..., 0], BOX)[..., None].repeat(3, 2))


def test_kernels_for_each_channel_and_image(without_gpu):
    kernels = torch.stack([LOPSIDED, LOPSIDED.flip(0), LOPSIDED.flip(1)])
    z = torch.cat([degrade(CLEAN[:, [c]], kernels[c], 0.005, "mirror") for c in range(3)], 1)
    assert psnr(restore(z, kernels[None]), CLEAN) > psnr(restore(z, LOPSIDED), CLEAN) + 5
    batch = restore(z.transpose(0, 1), kernels[:, None], sigma=[0.005, 0.01, 0.02])
    torch.testing.assert_close(batch[1], restore(z[:, 1], kernels[1], sigma=0.01), atol=1e-4, rtol=0)


def test_a_sigma_of_zero_keeps_the_noise_floor():
    clean = photo(96)
    pixels = (degrade(clean, BOX, 0, "mirror") * 255).round().byte()
    assert psnr(restore(pixels, BOX, sigma=0) / 255, clean) > psnr(restore(pixels, BOX) / 255, clean) - 0.3


def test_strength_smooths():
    roughness = [restore(NOISY, BOX, strength=strength).diff().abs().mean() for strength in (0.5, 1, 2)]
    assert roughness[0] > roughness[1] > roughness[2]


@pytest.mark.parametrize("method", ["tntf", "learned"])
@pytest.mark.parametrize("quality", [None, 95, 75, 40])
def test_noise_free_and_compressed_pictures_improve(quality, method):
    clean = photo(160, colour=True)
    image = Image.fromarray((degrade(clean, BOX, 0, "mirror")[0] * 255).round().byte().permute(1, 2, 0).numpy())
    if quality:
        image.save(file := io.BytesIO(), "JPEG", quality=quality)
        image = Image.open(file)
    truth = clean[0].permute(1, 2, 0) * 255
    assert psnr(restore(image, BOX, method=method), truth, 255) > psnr(image, truth, 255) + 1


def test_a_clean_drawing_is_left_as_it_is():
    ImageDraw.Draw(page := Image.new("L", (120, 60), 255)).text((4, 4), "Nothing to\nremove here", 0, font_size=18)
    assert psnr(restore(page), page, 255) > 45


@pytest.mark.parametrize(("method", "boundary"), [("tntf", "unknown"), ("tntf", "circular"), ("learned", "unknown")])
def test_tiles_leave_no_seams(method, boundary):
    clean = photo(191, 199)
    z = degrade(clean, BOX, 0.02, "wrap" if boundary == "circular" else "mirror")
    whole, tiled = (restore(z, BOX, method=method, boundary=boundary, tile=tile) for tile in (None, 100))
    assert abs(psnr(tiled, clean) - psnr(whole, clean)) < 0.02
    assert 50 < psnr(tiled, whole) < 200


@pytest.mark.parametrize(("periodic", "common"), [(False, False), (True, False), (False, True), (True, True)])
@pytest.mark.parametrize("size", [1, 64, 65, 129, 1000, 4099])
def test_tiles_blend_to_the_picture(size, periodic, common):
    picture, canvas = torch.rand(2, 150, size), torch.zeros(2, 150, size)
    for down in tiles.spans(150, 70, 16, periodic=periodic, common=common):
        for across in tiles.spans(size, 16, 40, periodic=periodic, common=common):
            tiles.blend(canvas, tiles.cut(picture, down, across).clone(), down, across)
    torch.testing.assert_close(canvas, picture)


@pytest.mark.parametrize(("shape", "room"), [((6, 1, 40, 40), 7000), ((1, 1, 200, 200), 30000)])
def test_running_out_of_memory_falls_back(shape, room):
    z, forward, sizes = degrade(photo(200), BOX, 0.02)[..., : shape[2], : shape[3]].expand(shape), TNTF.forward, []

    def cramped(layer, z, *arguments, **options):
        sizes.append(z.numel())
        if z.numel() > room:
            raise torch.OutOfMemoryError("CUDA out of memory")
        return forward(layer, z, *arguments, **options)

    with mock.patch.object(TNTF, "forward", cramped):
        restored = restore(z, BOX, method="tntf")
    assert sizes[0] == z.numel()
    assert psnr(restored, restore(z, BOX, method="tntf")) > 50


def test_memory_errors_end_when_nothing_fits():
    with mock.patch.object(TNTF, "forward", side_effect=MemoryError), pytest.raises(MemoryError):
        restore(NOISY, method="tntf")


def test_gpu_batches_follow_free_memory():
    def capacity(free):
        patches = {"mem_get_info": lambda _: (free, 0), "memory_reserved": lambda _: 0, "memory_allocated": lambda _: 0}
        with mock.patch.multiple(torch.cuda, **patches):
            return devices.capacity(torch.device("cuda"))

    assert capacity(2**34) == pytest.approx(4 * capacity(2**32), rel=1e-3)


@pytest.mark.parametrize("side", [200, 256])
def test_a_picture_is_solved_once_if_a_tile_would_need_most_of_it(monkeypatch, side):
    kernel, solved, solve_batch = torch.ones(41, 41) / 41**2, [], batching.solve_batch
    monkeypatch.setattr(devices, "capacity", lambda device: 64**2)
    monkeypatch.setattr(batching, "solve_batch", lambda some, *rest: solved.extend(some) or solve_batch(some, *rest))
    restore(degrade(photo(side), kernel, 0.01), kernel, sigma=0.01)
    assert [piece.shape for piece in solved] == [(1, side, side)]


@pytest.mark.parametrize("taps", [1, 21, 51, 101])
def test_wide_kernels_get_larger_tiles_so_that_little_is_solved_twice(taps):
    pixels, margin = 2**19, tiles.overlap(taps, None)
    side = tiles.choose_side(pixels, margin)
    assert (side + 2 * margin) ** 2 <= min(4 * pixels, 2.5 * side**2)
