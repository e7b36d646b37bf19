"""With the solver as the identity, pixels, depth, pages, masks and metadata come back as they went in."""

import io
import struct
import zlib

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageSequence, IptcImagePlugin, PngImagePlugin

from helpers import psnr
from identity import passed_through

seeded = settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/">caf\xc3\xa9</x:xmpmeta>'
IPTC = b"\x1c\x02\x78\x00\x07Caption"
(EXIF := Image.Exif())[271] = "Maker"
METADATA = {"icc_profile": PROFILE, "exif": EXIF.tobytes(), "xmp": XMP}


@st.composite
def stacks(draw, types, channels=(1, 2, 3, 4), pages=1):
    """(pages, H, W, C) of noise over the type's whole range."""
    dtype, random = np.dtype(draw(st.sampled_from(types))), np.random.default_rng(draw(st.integers(0, 99)))
    shape = draw(st.integers(1, pages)), *draw(st.tuples(*[st.integers(5, 40)] * 2)), draw(st.sampled_from(channels))
    if dtype.kind == "f":
        return random.normal(0, 1e3, shape).astype(dtype)
    return random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


def smooth(stack):
    """Slopes of the same shape, which lossy formats keep well."""
    pages, rows, columns, channels = np.indices(stack.shape)
    return ((20 + 2 * rows + columns + 20 * channels + 15 * pages) * (np.iinfo(stack.dtype).max // 255)).astype(
        stack.dtype
    )


def flat(page):
    return np.ascontiguousarray(page[..., 0] if page.shape[2] == 1 else page)


def frames(path, mode=None):
    with Image.open(path) as image:
        return np.stack([np.array(frame.convert(mode or image.mode)) for frame in ImageSequence.Iterator(image)])


def save(path, stack, **options):
    first, *later = (Image.fromarray(flat(page)) for page in stack)
    first.save(path, **options, **{"save_all": True, "append_images": later, "duration": 70} if later else {})


def assert_same(found, expected):
    assert np.asarray(found).dtype.name == expected.dtype.name
    np.testing.assert_array_equal(np.reshape(found, expected.shape), expected)


def assert_metadata(image):
    assert (image.info["icc_profile"], image.getexif()[271], image.info["xmp"]) == (PROFILE, "Maker", XMP)


@seeded
@given(stacks(["u1", "u2"], pages=3))
def test_png(tmp_path, stack):
    encoded = imagecodecs.apng_encode(stack, delay=70) if len(stack) > 1 else imagecodecs.png_encode(flat(stack[0]))
    (source := tmp_path / "a.png").write_bytes(encoded)
    target = passed_through(source)[0]
    assert_same(imagecodecs.apng_decode(target.read_bytes()), stack)
    assert Image.open(target).info.get("duration") == (70 if len(stack) > 1 else None)


def test_png_keeps_a_hidden_default_picture_and_equal_frames(tmp_path):
    stack = np.random.default_rng(0).integers(0, 255, (3, 9, 9, 3), np.uint8)
    save(source := tmp_path / "a.png", stack, default_image=True, loop=4)
    after = Image.open(target := passed_through(source)[0])
    assert (after.default_image, after.n_frames, after.info["loop"]) == (True, 3, 4)
    assert_same(frames(target), stack)
    source.write_bytes(imagecodecs.apng_encode(stack[[0, 0, 1]]))
    assert_same(frames(passed_through(source)[0]), stack[[0, 0, 1]])


def png_of(width, height, depth, colour, interlace, rows, *chunks):
    header = b"IHDR", struct.pack(">2I5B", width, height, depth, colour, 0, 0, interlace)
    PngImagePlugin.putchunk(file := io.BytesIO(), *header)
    for chunk in (*chunks, (b"IDAT", zlib.compress(rows)), (b"IEND", b"")):
        PngImagePlugin.putchunk(file, *chunk)
    return b"\x89PNG\r\n\x1a\n" + file.getvalue()


@pytest.mark.parametrize(("depth", "row", "key"), [(1, b"\x80", 1), (2, b"\x90", 2), (4, b"\xf3", 15), (8, b"\7\3", 7)])
def test_a_transparent_grey_at_any_depth(tmp_path, depth, row, key):
    (source := tmp_path / "a.png").write_bytes(png_of(2, 1, depth, 0, 0, b"\0" + row, (b"tRNS", key.to_bytes(2))))
    assert frames(passed_through(source)[0])[0, 0, :, 1].tolist() == [0, 255]


def test_an_interlaced_deep_png_is_read_in_silence(tmp_path, caplog):
    (source := tmp_path / "a.png").write_bytes(png_of(2, 1, 16, 0, 1, b"\0\1\2\0\3\4"))
    assert frames(passed_through(source)[0]).ravel().tolist() == [0x102, 0x304]
    assert caplog.text == ""


@seeded
@given(stacks(["u1"], (1, 3)))
def test_jpeg(tmp_path, stack):
    resource = b"Photoshop 3.0\08BIM\4\4\0\0" + len(IPTC).to_bytes(4) + IPTC
    extra = b"\xff\xed" + (len(resource) + 2).to_bytes(2) + resource
    save(source := tmp_path / "a.jpg", smooth(stack), extra=extra, comment="Words", **METADATA)
    target, said = passed_through(source)
    assert psnr(frames(target), frames(source), 255) > 42
    assert_metadata(Image.open(target))
    assert (Image.open(target).info["comment"], "not kept" in said) == (b"Words", False)
    as_tiff = passed_through(source, ".tif")[0].rename(tmp_path / "b.tif")
    for path in (target.rename(tmp_path / "b.jpg"), as_tiff, passed_through(as_tiff, ".jpg")[0]):
        assert IptcImagePlugin.getiptcinfo(Image.open(path)) == {(2, 120): b"Caption"}


@seeded
@given(stacks(["u1"], (3, 4), pages=3))
def test_webp(tmp_path, stack):
    stack[..., 3:] |= 1  # An animation keeps no colour under clear pixels.
    save(source := tmp_path / "a.webp", stack, lossless=True, **METADATA)
    assert_same(frames(target := passed_through(source)[0]), stack)
    assert_metadata(Image.open(target))


@pytest.mark.parametrize("target", [".jpg", ".png", ".webp", ".avif"])
@pytest.mark.parametrize("suffix", [".webp", ".avif", ".heic"])
def test_metadata_passes_between_formats(tmp_path, suffix, target):
    image, source = Image.new("RGB", (16, 16), "teal"), tmp_path / f"a{suffix}"
    (pillow_heif.from_pillow(image) if suffix == ".heic" else image).save(source, **METADATA)
    assert_metadata(Image.open(passed_through(source, target)[0]))


@seeded
@given(stacks(["u1"], (1, 3)))
def test_bmp(tmp_path, stack):
    save(source := tmp_path / "a.bmp", stack, dpi=(300, 300))
    assert_same(frames(target := passed_through(source)[0]), stack)
    assert Image.open(target).info["dpi"] == pytest.approx((300, 300), abs=0.1)


@seeded
@given(stacks(["u1"], (1, 3, 4), pages=3))
def test_gif(tmp_path, stack):
    stack = stack // 128 * 255
    save(source := tmp_path / "a.gif", stack, loop=2, disposal=2)
    before, after = frames(source, "RGBA"), frames(target := passed_through(source)[0], "RGBA")
    assert_same(after * (after[..., 3:] > 0), before * (before[..., 3:] > 0))
    assert Image.open(target).info["loop"] == 2


@seeded
@given(stacks(["u1", "u2"], (1, 3), pages=2), st.integers(0, 6), st.booleans())
def test_pgm_and_ppm(tmp_path, stack, spare_bits, as_text):
    stack, white = stack >> spare_bits, np.iinfo(stack.dtype).max >> spare_bits
    kind, size = (6 if stack.shape[3] == 3 else 5), b"\n# made here\n%d %d\n%d\n" % (*stack.shape[2:0:-1], white)
    raw = [b"P%d" % kind + size + page.astype(stack.dtype.newbyteorder(">")).tobytes() for page in stack]
    text = b"P%d" % (kind - 3) + size + " ".join(map(str, stack[0].ravel())).encode()
    (source := tmp_path / "a.pnm").write_bytes(text if as_text else b"".join(raw))
    assert passed_through(source)[0].read_bytes() == (raw[0] if as_text else b"".join(raw))


def test_fewer_bits_keep_their_white_in_another_format(tmp_path):
    (source := tmp_path / "a.pgm").write_bytes(b"P2 2 1 1023 0 1023")
    assert frames(passed_through(source, ".png")[0]).ravel().tolist() == [0, 65535]
    assert np.load(passed_through(source, ".npy")[0]).ravel().tolist() == [0, 1023]


@seeded
@given(stacks(["u1", "u2"], (1, 3, 4)), st.sampled_from([10, 12]))
def test_lossless_avif(tmp_path, stack, bits):
    deep = {"bitspersample": bits} if stack.itemsize > 1 else {}
    stack = (smooth(stack) if stack.shape[3] == 1 else stack) >> (16 - bits if deep else 0)
    (source := tmp_path / "a.avif").write_bytes(imagecodecs.avif_encode(flat(stack[0]), 100, speed=10, **deep))
    found = imagecodecs.avif_decode(passed_through(source)[0].read_bytes())
    found = found[..., 0] if found.ndim > flat(stack[0]).ndim else found  # Older imagecodecs gives grey as RGB.
    # Nothing marks a grey file as lossless.
    assert psnr(found, flat(stack[0]), float(stack.max())) > (40 if stack.shape[3] == 1 else 200)
    assert found.dtype == stack.dtype


@seeded
@given(stacks(["u1"], (1, 3, 4), pages=2))
def test_lossy_avif(tmp_path, stack):
    save(source := tmp_path / "a.avif", smooth(stack), **METADATA)
    target = passed_through(source)[0]
    assert psnr(frames(target), frames(source), 255) > 42
    assert_metadata(Image.open(target))


@seeded
@given(stacks(["u1", "u2"], (1, 3, 4), pages=2))
def test_heic(tmp_path, stack):
    stored, mode = pillow_heif.HeifFile(), {1: "L", 3: "RGB", 4: "RGBA"}[stack.shape[3]] + ";16" * (stack.itemsize > 1)
    for page in smooth(stack):
        stored.add_frombytes(mode, page.shape[1::-1], page.tobytes())
    stored.save(source := tmp_path / "a.heic", quality=90, **METADATA)
    before, after = (pillow_heif.open_heif(path, False) for path in (source, passed_through(source)[0]))
    assert [(each.mode, each.info["bit_depth"]) for each in after] == [(e.mode, e.info["bit_depth"]) for e in before]
    assert psnr([*map(np.array, after)], [*map(np.array, before)], np.iinfo(stack.dtype).max) > 40
    assert (after.info["icc_profile"], after.info["xmp"], b"Maker" in after.info["exif"]) == (PROFILE, XMP, True)


@pytest.mark.parametrize("suffix", [".heic", ".png"])
def test_a_turned_heic_is_not_turned_twice(tmp_path, suffix):
    (tags := Image.Exif())[274] = 6
    pillow_heif.from_pillow(Image.new("RGB", (32, 16))).save(source := tmp_path / "a.heic", exif=tags.tobytes())
    target = passed_through(source, suffix)[0]
    after = pillow_heif.open_heif(target).to_pillow() if suffix == ".heic" else Image.open(target)
    assert (after.size, after.getexif().get(274, 1)) == (pillow_heif.open_heif(source).size, 1)


@seeded
@given(stacks(["u1", "u2", "f4"]), st.sampled_from([10, 16]))
def test_jpeg_xl(tmp_path, stack, bits):
    deep = {"bitspersample": bits} if stack.dtype == np.uint16 else {}
    page = flat(stack[0] >> 16 - bits if deep else stack[0])
    encoded = imagecodecs.jpegxl_encode(page, lossless=True, usecontainer=True, effort=1, **deep)
    (source := tmp_path / "a.jxl").write_bytes(encoded + (len(XMP) + 8).to_bytes(4) + b"xml " + XMP)
    target, said = passed_through(source)
    assert_same(imagecodecs.jpegxl_decode(target.read_bytes()), page)
    assert XMP in target.read_bytes()
    assert "not kept" not in said
    if deep:
        widened = imagecodecs.png_decode(passed_through(source, ".png")[0].read_bytes())
        assert_same(widened, (page * (65535 / (2**bits - 1))).round().astype(np.uint16))


@seeded
@given(stacks(["u1", "u2", "i2"], (1, 3, 5)), st.sampled_from(["jp2", "j2k"]))
def test_jpeg_2000(tmp_path, stack, wrapping):
    encoded = imagecodecs.jpeg2k_encode(flat(stack[0]), codecformat=wrapping, planar=False, reversible=True)
    box = b"\0\0\0\x0cxml <a/>" * (wrapping == "jp2")
    (source := tmp_path / f"a.{wrapping}").write_bytes(encoded + box)
    after = passed_through(source)[0].read_bytes()
    assert_same(imagecodecs.jpeg2k_decode(after), stack)
    assert (after[:4], after.endswith(box)) == (encoded[:4], True)


@pytest.mark.parametrize("suffix", [".jp2", ".jxl", ".tif"])
def test_alpha_and_depth_survive_a_detour(tmp_path, suffix):
    page = np.random.default_rng(0).integers(0, 65535, (12, 14, 4), np.uint16)
    (source := tmp_path / "a.png").write_bytes(imagecodecs.png_encode(page))
    detour = passed_through(source, suffix)[0].rename(tmp_path / f"b{suffix}")
    target, said = passed_through(detour, ".png")
    assert_same(imagecodecs.png_decode(target.read_bytes()), page)
    assert "not kept" not in said


@seeded
@given(
    stacks(["u1", "i1", "u2", "i2", "u4", "f2", "f4", "f8"], (1, 2, 3, 6), pages=3),
    st.fixed_dictionaries(
        {
            "compression": st.sampled_from([None, "zlib", "lzw"]),
            "byteorder": st.sampled_from("<>"),
            "bigtiff": st.booleans(),
            "tile": st.sampled_from([None, (16, 16)]),
        }
    ),
)
def test_tiff(tmp_path, stack, options):
    tags = [(65000, "s", 0, "vendor", False), (65001, "2I", 2, (1, 2, 3, 4), False), (42113, "s", 0, "7", False)]
    layout = {"photometric": "minisblack", "planarconfig": "contig" if stack.shape[3] > 1 else None}
    stack[:, :2] = 7
    tifffile.imwrite(
        source := tmp_path / "a.tif",
        stack.squeeze(3) if stack.shape[3] == 1 else stack,
        extratags=tags,
        metadata=None,
        **layout,
        **options,
    )
    with tifffile.TiffFile(source) as before, tifffile.TiffFile(passed_through(source)[0]) as after:
        assert_same([page.asarray() for page in after.pages], stack)
        assert (after.byteorder, after.is_bigtiff) == (before.byteorder, before.is_bigtiff)
        for old, new in zip(before.pages, after.pages, strict=True):
            kept = [{code: page.tags.valueof(code) for code in (259, 322, 42113, 65000, 65001)} for page in (old, new)]
            assert kept[0] == kept[1]


@seeded
@given(stacks(["u1", "i2", "u2", "i4", "u4", "f4", "f8"], (1,), pages=3), st.sampled_from([".fits", ".fits.gz", ".fz"]))
def test_fits(tmp_path, stack, suffix):
    cube = stack[..., 0].squeeze()
    science = (fits.CompImageHDU if suffix == ".fz" and cube.itemsize < 8 else fits.ImageHDU)(cube, name="SCI")
    science.header["OBJECT"] = "M 31", "what was seen"
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])])
    units = [fits.PrimaryHDU(), science, fits.ImageHDU(np.ones(cube.shape, "f4"), name="ERR"), table]
    fits.HDUList(units).writeto(source := tmp_path / f"a{suffix}", overwrite=True, checksum=True)
    with fits.open(source) as before, fits.open(passed_through(source)[0], checksum=True) as after:
        assert [(type(unit), unit.name) for unit in after] == [(type(unit), unit.name) for unit in before]
        assert_same(after[1].data, before[1].data)
        assert (after[1].header.cards["OBJECT"].comment, after[3].data["flux"].tolist()) == ("what was seen", [1, 2])
        assert (after[2].verify_checksum(), after[2].data.min()) == (1, 1)


@seeded
@given(stacks(["u1", "i8", "f2", "f8"], (1, 3, 9)), st.sampled_from([0, 2]), st.sampled_from("<>"))
def test_npy(tmp_path, stack, axis, order):
    np.save(
        source := tmp_path / "a.npy", array := np.moveaxis(stack[0], 2, axis).astype(stack.dtype.newbyteorder(order))
    )
    found = np.load(passed_through(source)[0])
    assert (found.dtype, found.shape, found.tobytes()) == (array.dtype, array.shape, array.tobytes())


@pytest.mark.parametrize("suffix", [".gif", ".ppm", ".avif", ".heic", ".jxl", ".jp2", ".j2k", ".fits", ".fits.gz"])
def test_the_size_limit_holds_before_decoding_and_damage_fails(tmp_path, suffix, monkeypatch):
    Image.effect_noise((50, 40), 60).save(tmp_path / "a.png")
    source = passed_through(tmp_path / "a.png", suffix)[0].rename(tmp_path / f"b{suffix}")
    whole = source.read_bytes()
    source.write_bytes(whole[: len(whole) // 2 if suffix != ".fits" else 3500])
    assert f"b{suffix}" in passed_through(source, status=1)[1]
    source.write_bytes(whole)
    for decoder in ("jpegxl_decode", "jpeg2k_decode", "avif_decode"):
        monkeypatch.setattr(imagecodecs, decoder, None)
    assert "2,000 pixels, and the limit is 1,999" in passed_through(source, None, "--max-pixels", 1999, status=1)[1]
