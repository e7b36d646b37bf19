"""JPEG's quality is read from the pixels, so it needs no file."""

import io

import numpy as np
import pytest
import torch
from PIL import Image

from tntf_torch import restore
from tntf_torch._estimation.noise.compression import estimate_quantisation_error, find_block_edges, sample_patches
from tntf_torch._estimation.pixels.scale import Scale

from helpers import photo, psnr, read


def compress(clean, quality):
    """The decoded picture, and the step of its lowest frequencies as the file's own table gives it."""
    pixels = (255 * clean[0]).round().byte().permute(1, 2, 0).squeeze(2).numpy()
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=quality)
    table = np.reshape(Image.open(file).quantization[0], (8, 8))
    return read(file, "RGB" if clean.shape[1] == 3 else "L"), np.median(table[[0, 1, 1, 0, 2], [1, 0, 1, 2, 0]]) / 255


def estimate(pictures):
    return estimate_quantisation_error(pictures, find_block_edges(pictures.mean(1)).origins)


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("quality", [10, 30, 55])
def test_the_estimate_follows_the_files_table_even_in_a_crop(colour, quality):
    z, step = compress(photo(160, colour=colour), quality)
    for picture in (z, z[..., 3:, 5:]):
        assert float(estimate(picture)) == pytest.approx(0.17 * step**0.65, rel=0.12)


def test_the_seams_in_a_large_pictures_sample_are_not_taken_for_blocks():
    clean = torch.nn.functional.interpolate(photo(200), size=1203, mode="bicubic").clamp(0, 1)
    z, step = compress(clean, 30)
    plain, cropped = (sample_patches(each, None, [Scale(0, 1)]) for each in (clean, z[..., 3:, 5:]))
    assert find_block_edges(plain[:, 0], has_seams=True).error == 0
    origins = find_block_edges(cropped[:, 0], has_seams=True).origins
    assert origins.tolist() == [[5, 3]]
    assert float(estimate_quantisation_error(cropped, origins)) == pytest.approx(0.17 * step**0.65, rel=0.12)


def test_pictures_that_were_not_visibly_compressed_get_none():
    generator, (rows, columns) = torch.Generator().manual_seed(0), torch.from_numpy(np.indices((96, 96))).float()
    pixel_art = torch.randint(4, (24, 24), generator=generator).repeat_interleave(4, 0).repeat_interleave(4, 1) / 3
    waves = 0.5 + 0.4 * torch.sin(0.4 * rows) * torch.sin(0.37 * columns)
    pictures = [photo()[0, 0], compress(photo(), 90)[0][0, 0], pixel_art, waves, (rows + columns) / 192, 0 * rows]
    assert not estimate(torch.stack(pictures)[:, None]).any()


@pytest.mark.parametrize("colour", [False, True])
@pytest.mark.parametrize("quality", [10, 30])
def test_a_poor_jpeg_gains_about_a_decibel(colour, quality):
    clean = photo(160, colour=colour)
    z = compress(clean, quality)[0]
    assert psnr(restore(z), clean) > psnr(z, clean) + 0.9
