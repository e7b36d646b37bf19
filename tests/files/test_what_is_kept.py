"""What a file holds beside its pixels is kept true, or is named as lost."""

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, PngImagePlugin

from tntf_torch._files import MOST_PIXELS
from tntf_torch._files.formats.boxes import boxes_in, join_boxes
from tntf_torch._files.registry import read_picture

from helpers import photo, tntf

PIXELS = (255 * photo(48, colour=True)[0]).byte().permute(1, 2, 0).contiguous().numpy()
VIDEO = b"\0\0\0\x18ftypmp42" + bytes(range(256))


def copy(source, name):
    """Through the command, with no change to the pixels. Gives the new file, and what was printed."""
    result = tntf("degrade", source, "-o", target := source.with_name(name))
    assert result.exit_code == 0, result.output
    return target, result.output


def test_a_motion_photo_keeps_its_video_or_stops_claiming_it(tmp_path):
    xmp = b'<x GCamera:MotionPhoto="1"><Container:Item Item:Semantic="MotionPhoto" Item:Length="268"/></x>'
    Image.fromarray(PIXELS).save(source := tmp_path / "a.jpg", xmp=xmp)
    source.write_bytes(source.read_bytes() + VIDEO)
    kept, printed = copy(source, "b.jpg")
    assert kept.read_bytes().endswith(b"\xff\xd9" + VIDEO) and xmp in kept.read_bytes() and "not kept" not in printed
    converted, printed = copy(source, "b.png")
    assert "not kept: the motion photo's video" in printed
    assert read_picture(converted, MOST_PIXELS).xmp == b'<x GCamera:MotionPhoto="0"></x>'


@pytest.mark.parametrize(("chunk", "name"), [(b"caBX", "content credentials"), (b"sBIT", "significant bits")])
def test_png_chunks_that_no_longer_hold_are_named(tmp_path, chunk, name):
    (chunks := PngImagePlugin.PngInfo()).add(chunk, b"\5\6\5")
    Image.fromarray(PIXELS).save(source := tmp_path / "a.png", pnginfo=chunks)
    assert chunk in source.read_bytes()
    assert name in copy(source, "b.png")[1]


def test_a_deep_avif_keeps_its_srgb_tag(tmp_path):
    stored = imagecodecs.avif_encode(PIXELS.astype(np.uint16) * 4, 90, bitspersample=10, primaries=1, transfer=13)
    (source := tmp_path / "a.avif").write_bytes(stored)
    assert b"nclx\0\1\0\x0d" in copy(source, "b.avif")[0].read_bytes()


def test_the_first_colour_box_of_a_jpeg_2000_counts(tmp_path):
    def add_profile(header):
        return header + join_boxes([(b"colr", b"\2\0\0a later profile")])

    boxes = boxes_in(bytes(imagecodecs.jpeg2k_encode(PIXELS, codecformat="jp2")))
    (source := tmp_path / "a.jp2").write_bytes(
        join_boxes((kind, add_profile(box) if kind == b"jp2h" else box) for kind, box in boxes)
    )
    assert read_picture(source, MOST_PIXELS).icc_profile is None


def test_lossy_fits_is_not_compressed_lossily_again_and_gets_a_history(tmp_path):
    unit = fits.CompImageHDU(PIXELS[..., 0].astype(np.int32) * 50, compression_type="HCOMPRESS_1", hcomp_scale=4)
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(source := tmp_path / "a.fits")
    assert tntf("degrade", source, "-o", tmp_path / "lossless.npy", "--kernel", "box:3").exit_code == 0
    assert tntf("degrade", source, "-o", tmp_path / "b.fits", "--kernel", "box:3").exit_code == 0
    values, header = fits.getdata(tmp_path / "b.fits", header=True)
    assert np.array_equal(values, np.load(tmp_path / "lossless.npy")) and "tntf-torch" in str(header["HISTORY"])


def test_a_maps_old_statistics_go_and_its_other_metadata_stay(tmp_path):
    items = '<GDALMetadata><Item name="STATISTICS_MEAN" sample="0">9</Item><Item name="UNIT">m</Item></GDALMetadata>'
    tifffile.imwrite(source := tmp_path / "a.tif", PIXELS[..., 0], extratags=[(42112, "s", 0, items, True)])
    with tifffile.TiffFile(copy(source, "b.tif")[0]) as file:
        assert file.pages.first.tags[42112].value == '<GDALMetadata><Item name="UNIT">m</Item></GDALMetadata>'


def test_a_deep_jpeg_xl_keeps_its_tone_curve(tmp_path):
    deep = PIXELS.astype(np.uint16) * 257
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(deep))
    (tmp_path / "linear.jxl").write_bytes(imagecodecs.jpegxl_encode(deep, lossless=True))
    copy(tmp_path / "a.png", "srgb.jxl")
    # The codes of ITU-T H.273.
    for name, code in (("linear.jxl", 8), ("srgb.jxl", 13)):
        target, _ = copy(tmp_path / name, f"copy of {name}")
        assert read_picture(target, MOST_PIXELS).layout["curve"] == code
        np.testing.assert_array_equal(imagecodecs.jpegxl_decode(target.read_bytes()), deep)
