"""Every ordinary file goes through the command, and only its picture changes."""

import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

from tntf_torch import restore

from helpers import LOPSIDED, degrade, photo, psnr, tntf

SCENE = degrade(photo(40, 48, colour=True), LOPSIDED, 0.02).clamp(0, 1)[0].permute(1, 2, 0).numpy()
RGB, DEEP = (SCENE * 255).astype(np.uint8), (SCENE * 65535).astype(np.uint16)
ALPHA = np.random.default_rng(0).integers(0, 256, (40, 48, 1), dtype=np.uint8)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def run(source, suffix=None, status=0):
    np.save(kernel := source.with_name("kernel.npy"), LOPSIDED)
    target = source.with_name("out" + (suffix or source.suffix))
    result = tntf("restore", source, "-o", target, "--kernel", kernel, "--method", "tntf")
    assert result.exit_code == status, result.output
    return result.output if status else target


def assert_restored(found, original, decibels=70, mask=None):
    expected = restore(np.asarray(original), LOPSIDED, method="tntf", mask=mask)
    assert (np.asarray(found).dtype, np.shape(found)) == (expected.dtype, expected.shape)
    assert psnr(np.asarray(found) + 1e-9, expected, float(expected.max())) > decibels


def exif(orientation=1):
    tags = Image.Exif()
    tags.update({271: "Maker", 274: orientation, 34665: {36867: "2020:01:02 03:04:05"}, 34853: {1: "N"}})
    return tags


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize(("colours", "alpha"), [(1, False), (1, True), (3, False), (3, True)])
def test_png(tmp_path, dtype, colours, alpha):
    pixels = (RGB if dtype == np.uint8 else DEEP)[..., :colours]
    (source := tmp_path / "a.png").write_bytes(imagecodecs.png_encode(np.dstack([pixels] + [ALPHA] * alpha).copy()))
    found = np.atleast_3d(imagecodecs.png_decode(run(source).read_bytes()))
    assert_restored(found[..., :colours], pixels, mask=ALPHA[..., 0] == 0 if alpha else None)
    assert np.array_equal(found[..., colours:], ALPHA[..., : int(alpha)])


@pytest.mark.parametrize("suffix", [".png", ".bmp", ".tif"])
def test_palette(tmp_path, suffix):
    image = Image.fromarray(RGB).quantize(200)
    image.save(source := tmp_path / f"a{suffix}", **{"transparency": 3} if suffix == ".png" else {})
    found = np.array(Image.open(run(source)))
    assert_restored(found[..., :3], image.convert("RGB"), mask=np.array(image) == 3 if suffix == ".png" else None)
    if suffix == ".png":
        assert np.array_equal(found[..., 3] == 0, np.array(image) == 3)


@pytest.mark.parametrize("suffix", [".png", ".bmp", ".tif"])
def test_one_bit(tmp_path, suffix):
    Image.fromarray(RGB[..., 0] > 128).save(source := tmp_path / f"a{suffix}")
    assert_restored(Image.open(run(source)), RGB[..., 0] > 128)


@pytest.mark.parametrize(
    ("name", "mode", "options", "decibels"),
    [
        ("a.JPG", "RGB", {"progressive": True}, 36),
        ("a.jpeg", "CMYK", {}, 36),
        ("a.jpg", "L", {}, 38),
        ("a.bmp", "RGB", {}, 70),
        ("a.webp", "RGB", {"lossless": True}, 70),
        ("a.webp", "RGB", {}, 32),
        ("a.tif", "CMYK", {}, 70),
        ("a.tif", "RGB", {"compression": "jpeg"}, 40),
        ("a.jpg", "RGB", {"format": "PNG"}, 70),
    ],
)
def test_formats_that_pillow_saves(tmp_path, name, mode, options, decibels):
    Image.fromarray(RGB).convert(mode).save(source := tmp_path / name, **options)
    before, after = Image.open(source), Image.open(run(source))
    assert (after.format, after.mode, after.info.get("progressive")) == (
        before.format,
        mode,
        before.info.get("progressive"),
    )
    assert_restored(after, before, decibels)


@pytest.mark.parametrize("suffix", [".webp", ".tif", ".bmp"])
def test_alpha_survives_conversion_and_restoring_again(tmp_path, suffix):
    Image.fromarray(np.dstack([RGB, ALPHA])).save(source := tmp_path / "a.png")
    converted = run(source, suffix).rename(tmp_path / f"b{suffix}")
    assert np.array_equal(np.array(Image.open(run(converted)))[..., 3:], ALPHA)


@pytest.mark.parametrize("target", [".jpg", ".png", ".tif", ".webp"])
@pytest.mark.parametrize("suffix", [".jpg", ".png", ".tif"])
def test_profile_resolution_and_exif_are_kept(tmp_path, suffix, target):
    Image.fromarray(RGB).save(
        source := tmp_path / f"a{suffix}", icc_profile=PROFILE, dpi=(300, 150), exif=exif().tobytes()
    )
    after = Image.open(run(source, target))
    tags = after.getexif()
    assert after.info["icc_profile"] == PROFILE
    assert target == ".webp" or tuple(map(float, after.info["dpi"])) == pytest.approx((300, 150), abs=0.1)
    assert (tags[271], tags.get_ifd(34665)[36867], tags.get_ifd(34853)[1]) == ("Maker", "2020:01:02 03:04:05", "N")


def test_deep_png_keeps_its_text_and_profile(tmp_path):
    (text := PngImagePlugin.PngInfo()).add_text("Title", "Café")
    Image.fromarray(DEEP[..., 0]).save(source := tmp_path / "a.png", pnginfo=text, icc_profile=PROFILE)
    after = Image.open(run(source))
    assert (after.mode, after.text, after.info["icc_profile"]) == ("I;16", {"Title": "Café"}, PROFILE)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("target", [".jpg", ".png"])
def test_the_kernel_applies_to_the_picture_as_shown(tmp_path, orientation, target):
    Image.fromarray(RGB).save(source := tmp_path / "a.jpg", exif=exif(orientation), quality=98)
    assert_restored(*(ImageOps.exif_transpose(Image.open(path)) for path in (run(source, target), source)), 35)


@pytest.mark.parametrize("compression", [None, "lzw", "zlib"])
@pytest.mark.parametrize(
    "pixels",
    [RGB, DEEP[..., 0], DEEP.astype(np.uint32) * 999, DEEP.astype(np.int32) - 999, 9 * SCENE - 1],
    ids=lambda x: x.dtype.name,
)
def test_tiff_types(tmp_path, pixels, compression):
    tifffile.imwrite(
        source := tmp_path / "a.tiff", pixels, compression=compression, photometric="rgb" if pixels.ndim == 3 else None
    )
    with tifffile.TiffFile(source) as before, tifffile.TiffFile(run(source)) as after:
        assert after.pages[0].compression == before.pages[0].compression
        assert_restored(after.asarray(), pixels)


def test_planar_big_endian_tiff(tmp_path):
    tifffile.imwrite(
        source := tmp_path / "a.tif", np.moveaxis(DEEP, 2, 0), photometric="rgb", planarconfig="separate", byteorder=">"
    )
    assert_restored(np.moveaxis(tifffile.imread(run(source)), 0, 2), DEEP)


@pytest.mark.parametrize("target", [".tif", ".png"])
def test_white_is_zero(tmp_path, target):
    tifffile.imwrite(source := tmp_path / "a.tif", 255 - RGB[..., 0], photometric="miniswhite")
    assert_restored(Image.open(run(source, target)), RGB[..., 0], 50)


@pytest.mark.parametrize(
    "options", [{"imagej": True}, {"imagej": True, "truncate": True}, {"ome": True}, {"bigtiff": True}]
)
def test_stacks(tmp_path, options):
    stack = np.moveaxis(DEEP, 2, 0)[:2]
    tifffile.imwrite(source := tmp_path / "a.tif", stack, photometric="minisblack", metadata={"axes": "ZYX"}, **options)
    with tifffile.TiffFile(run(source)) as after:
        assert after.series[0].axes == "ZYX"
        for found, page in zip(after.asarray(), stack, strict=True):
            assert_restored(found, page)


@pytest.mark.parametrize("suffix", [".tif", ".webp", ".png"])
def test_pages_that_pillow_saves(tmp_path, suffix):
    frames = [RGB, RGB[:20, :, 0] if suffix == ".tif" else RGB[::-1]]
    first, second = map(Image.fromarray, frames)
    first.save(source := tmp_path / f"a{suffix}", save_all=True, append_images=[second], lossless=True, duration=70)
    after = Image.open(run(source))
    for index, frame in enumerate(frames):
        after.seek(index)
        assert_restored(after.convert("RGB") if frame.ndim == 3 else after, frame)


@pytest.mark.parametrize("axis", [0, 2])
def test_npy(tmp_path, axis):
    pixels = np.dstack([SCENE, SCENE[..., :2]]).astype(np.float64) * 300 - 20
    np.save(source := tmp_path / "a.npy", np.moveaxis(pixels, 2, axis))
    assert_restored(np.moveaxis(np.load(run(source)), axis, 2), pixels)


@pytest.mark.parametrize(
    ("pixels", "target", "cause"),
    [
        (DEEP, ".jpg", "uint16 values"),
        (np.dstack([RGB, ALPHA]), ".jpg", "1 alpha"),
        (np.stack([RGB, RGB]), ".png", "2 pages"),
    ],
)
def test_a_conversion_that_would_lose_something_is_refused(tmp_path, pixels, target, cause):
    tifffile.imwrite(source := tmp_path / "a.tif", pixels, photometric="rgb")
    assert cause in run(source, target, status=1)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".bmp", ".webp"])
def test_a_file_cut_short_is_a_failure(tmp_path, suffix):
    image = Image.fromarray(RGB)
    image.save(
        source := tmp_path / f"a{suffix}",
        **{"save_all": True, "append_images": [image] * 2} if suffix == ".tif" else {},
    )
    source.write_bytes(source.read_bytes()[: source.stat().st_size * 2 // 3 - 40])
    assert f"a{suffix}" in run(source, status=1)
    assert not (tmp_path / f"out{suffix}").exists()


def test_a_huge_picture_is_refused_from_its_header(tmp_path):
    Image.new("L", (1, 1)).save(source := tmp_path / "a.png")
    png = bytearray(source.read_bytes())
    png[16:24] = struct.pack(">II", 60000, 60000)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    source.write_bytes(png)
    assert "3,600,000,000 pixels, and the limit is 500,000,000" in run(source, status=1)
