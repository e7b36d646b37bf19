"""A file that is cut short or damaged fails by name, and never comes out in part."""

import gzip
import os
import struct
import warnings
import zlib

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from tntf_torch._files.picture import UnreadableError
from tntf_torch._files.registry import read_picture

from helpers import photo, tntf

PIXELS = (255 * photo(48, colour=True)[0]).byte().permute(1, 2, 0).numpy()
FRAMES = [np.roll(PIXELS, 7 * index, 1) for index in range(3)]
LIMIT = 10**6
# For each kind of file. Set TNTF_VARIANTS for a longer search.
VARIANTS = int(os.environ.get("TNTF_VARIANTS", "20"))


def save_frames(path, **options):
    first, *rest = map(Image.fromarray, FRAMES)
    first.save(path, save_all=True, append_images=rest, loop=0, **options)


def save_extensions(path):
    units = [fits.ImageHDU(frame[..., 0].astype(np.int16)) for frame in FRAMES]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(path)


def save_converted(path):
    Image.fromarray(PIXELS).save(source := path.with_name("source.png"))
    assert tntf("degrade", source, "-o", path).exit_code == 0


WRITERS = {
    **{
        f"still.{suffix}": save_converted
        for suffix in ["png", "jpg", "bmp", "webp", "gif", "avif", "heic", "jxl", "jp2", "j2k", "ppm", "npy"]
    },
    **{f"frames.{suffix}": save_frames for suffix in ("png", "gif", "webp", "avif", "tif")},
    "progressive.jpg": lambda path: Image.fromarray(PIXELS).save(path, progressive=True),
    "strips.tif": lambda path: tifffile.imwrite(path, PIXELS, rowsperstrip=8, compression="jpeg"),
    "tiles.tif": lambda path: tifffile.imwrite(path, PIXELS, tile=(16, 16), compression="lzw"),
    "imagej.tif": lambda path: tifffile.imwrite(path, np.moveaxis(PIXELS, 2, 0), imagej=True),
    "stack.ome.tif": lambda path: tifffile.imwrite(path, np.stack(FRAMES)[..., 0], photometric="minisblack"),
    "extensions.fits": save_extensions,
    "extensions.fits.gz": save_extensions,
}


def read_pixels(path):
    """None if it is refused."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return [page.pixels.tolist() for page in read_picture(path, LIMIT).pages]
    except UnreadableError:
        return None


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_file_is_refused_or_whole_and_a_flipped_bit_gives_no_other_error(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    stored, whole, random = path.read_bytes(), read_pixels(path), np.random.default_rng(0)
    assert whole
    for length in random.integers(len(stored), size=VARIANTS):
        path.write_bytes(stored[:length])
        # Nothing in a plain FITS file says how many extensions follow.
        is_at_extension = name.endswith(".fits") and not stored[length : length + -length % 2880].strip(b"\0")
        assert is_at_extension or read_pixels(path) in (None, whole), f"cut to {length} bytes"
    for _ in range(VARIANTS):
        damaged = bytearray(stored)
        damaged[random.integers(random.choice([min(300, len(stored)), len(stored)]))] ^= 1 << random.integers(8)
        path.write_bytes(damaged)
        found = read_pixels(path)
        assert found in (None, whole) or not name.endswith(("still.png", ".gz"))  # These have checksums.


def test_a_jpeg_whose_data_end_early_is_refused_but_a_grey_one_is_not(tmp_path):
    Image.fromarray(PIXELS).save(path := tmp_path / "a.jpg")
    stored = path.read_bytes()
    path.write_bytes(stored[:-300] + stored[-2:])
    with pytest.raises(UnreadableError, match="last rows are missing"):
        read_picture(path, LIMIT)
    Image.fromarray(np.pad(PIXELS, ((0, 32), (0, 0), (0, 0)), constant_values=128)).save(path)
    assert read_pixels(path)[0][-1][-1] == [128] * 3


def test_a_png_that_claims_more_rows_than_it_has_is_refused(tmp_path):
    Image.fromarray(PIXELS).save(path := tmp_path / "a.png")
    stored = path.read_bytes()
    header = stored[12:20] + struct.pack(">I", 96) + stored[24:29]
    path.write_bytes(stored[:12] + header + struct.pack(">I", zlib.crc32(header)) + stored[33:])
    assert read_pixels(path) is None


def test_a_tiff_whose_pages_lead_in_a_circle_is_refused(tmp_path):
    save_frames(path := tmp_path / "a.tif")
    with tifffile.TiffFile(path) as file:
        first, link = file.pages.first.offset, file.pages.next_page_offset
    stored = path.read_bytes()
    path.write_bytes(stored[:link] + struct.pack("<I", first) + stored[link + 4 :])
    with pytest.raises(UnreadableError, match="circle"):
        read_picture(path, LIMIT)


def test_a_later_frame_counts_towards_the_limit(tmp_path):
    save_frames(path := tmp_path / "a.gif")
    before, _, after = path.read_bytes().rpartition(b"," + struct.pack("<4H", 0, 0, 48, 48))
    path.write_bytes(before + b"," + struct.pack("<4H", 60000, 60000, 48, 48) + after)
    with pytest.raises(UnreadableError, match="the limit is 1,000,000"):
        read_picture(path, LIMIT)


@pytest.mark.parametrize(
    ("unit", "cause"),
    [
        (fits.ImageHDU(np.zeros((20000, 1, 1), np.uint8)), "20,001 pages of under 16 pixels"),
        (fits.BinTableHDU.from_columns([fits.Column("a", "D", array=np.zeros(LIMIT + 1))]), "the limit is 1,000,000"),
    ],
    ids=["planes", "table"],
)
def test_a_small_file_that_would_cost_much_is_refused(tmp_path, unit, cause):
    fits.HDUList([fits.PrimaryHDU(PIXELS[..., 0]), unit]).writeto(path := tmp_path / "a.fits.gz")
    with pytest.raises(UnreadableError, match=cause):
        read_picture(path, LIMIT)


def test_a_negative_size_in_fits_fails_by_name_and_the_rest_are_done(tmp_path):
    (folder := tmp_path / "in").mkdir()
    save_extensions(folder / "good.fits")
    damaged = (
        (folder / "good.fits")
        .read_bytes()
        .replace(b"NAXIS2  =                   48", b"NAXIS2  =                  -48")
    )
    (folder / "bad.fits.gz").write_bytes(gzip.compress(damaged))
    result = tntf("degrade", folder, "-o", tmp_path / "out")
    assert result.exit_code == 1 and "bad.fits.gz: its FITS header is damaged" in result.output
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["good.fits"]


@pytest.mark.parametrize("name", WRITERS)
def test_what_cannot_fit_in_memory_is_refused_with_its_need(name, tmp_path, monkeypatch):
    WRITERS[name](path := tmp_path / name)
    monkeypatch.setattr("tntf_torch._files.memory.measure_memory", lambda: 1000)
    with pytest.raises(UnreadableError, match=r"would need about .* GB of memory"):
        read_picture(path, 10**9)


def test_a_header_that_claims_terabytes_is_refused_at_any_limit(tmp_path):
    (tmp_path / "vast.ppm").write_bytes(b"P6 1000000 1000000 65535 ")
    result = tntf("restore", tmp_path / "vast.ppm", "-o", tmp_path / "out", "--max-pixels", 10**13)
    assert result.exit_code == 1 and "would need about 30000.0 GB" in result.output
