"""Maps, microscope stacks and telescope frames keep their meaning."""

import json
import sys

import h5py
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from tntf_torch import load_kernel, restore

from helpers import photo, psnr, tntf
from identity import passed_through, restored

CLEAN = 40 + 120 * photo(48)[0, 0].numpy()
NOISY = CLEAN + np.random.default_rng(0).normal(0, 8, CLEAN.shape)
BYTES = NOISY.round().astype(np.uint8)
HOLE = np.hypot(*np.indices(CLEAN.shape) - 20) < 7
GRID = [(33550, "d", 3, (30.0, 30.0, 0.0), True), (34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633), True)]
TABLE = (np.arange(256) * np.array([[257], [100], [0]])).astype(np.uint16)


def assert_better(found, where=~HOLE):
    assert psnr(found[where], CLEAN[where]) > psnr(NOISY[where], CLEAN[where]) + 2


@pytest.mark.parametrize(
    ("dtype", "text"),
    [("f4", "-3.4028234663852886e+38"), ("f4", "-3.40282e+38"), ("f4", "nan"), ("i2", "-9999"), ("u1", "0")],
)
def test_no_data_is_left_out_and_kept(tmp_path, dtype, text):
    value = np.finfo("f4").min if "e+" in text else float(text)
    tags = [*GRID, (42112, "s", 0, "<GDALMetadata/>", True), (42113, "s", 0, text, True)]
    tifffile.imwrite(source := tmp_path / "a.tif", pixels := np.where(HOLE, value, NOISY).astype(dtype), extratags=tags)
    with tifffile.TiffFile(restored(source)) as after:
        found, kept = after.asarray(), after.pages[0].tags
        assert [kept[code].value for code, *_ in tags] == [value for *_, value, _ in tags]
    np.testing.assert_array_equal(found[HOLE], pixels[HOLE])
    assert_better(found)
    deblurred = tifffile.imread(restored(source, "--kernel", "gaussian:0.6"))
    assert 10 < deblurred[~HOLE].min() < deblurred[~HOLE].max() < 200
    tntf("degrade", source, "-o", tmp_path / "bad.tif", "--kernel", "box:3")
    assert tifffile.imread(tmp_path / "bad.tif")[~HOLE].min() > 20


def test_a_result_never_becomes_the_no_data_value(tmp_path):
    pixels = np.where(BYTES == 100, 101, BYTES).astype(np.uint8)
    tifffile.imwrite(source := tmp_path / "a.tif", pixels, extratags=[(42113, "s", 0, "100", True)])
    assert {99, 100, 101} & set(tifffile.imread(restored(source)).ravel().tolist()) == {99, 101}


def test_a_mask_page_is_obeyed_and_overviews_are_rebuilt(tmp_path):
    pixels = np.where(HOLE, 255 * (np.indices(HOLE.shape).sum(0) % 2), BYTES).astype(np.uint8)
    with tifffile.TiffWriter(source := tmp_path / "a.tif") as writer:
        for values, kind in ((pixels, 0), (~HOLE, 4), (pixels[::2, ::2], 1), (~HOLE[::2, ::2], 5)):
            writer.write(values, subfiletype=kind, metadata=None, extratags=GRID * (kind == 0))
    with tifffile.TiffFile(restored(source)) as after:
        assert [page.subfiletype for page in after.pages] == [0, 4, 1, 5]
        found, mask, overview, small_mask = (page.asarray() for page in after.pages)
    assert (mask == ~HOLE).all() and (small_mask == ~HOLE[::2, ::2]).all() and (found[HOLE] == pixels[HOLE]).all()
    assert_better(found)
    means = np.ma.masked_array(found, HOLE).reshape(24, 2, 24, 2).swapaxes(1, 2).reshape(24, 24, 4).mean(2)
    assert np.abs(overview - means).max() <= 0.5
    assert "not kept: the GeoTIFF tags" in passed_through(source, ".png")[1]


def test_a_pyramid_in_sub_directories_is_rebuilt(tmp_path):
    stack = np.stack([BYTES, BYTES.T])
    with tifffile.TiffWriter(source := tmp_path / "a.ome.tif") as writer:
        writer.write(stack, subifds=1, metadata={"axes": "ZYX"})
        writer.write(stack[:, ::2, ::2], subfiletype=1)
    with tifffile.TiffFile(restored(source)) as after:
        full, half = (level.asarray() for level in after.series[0].levels)
    assert_better(full[1].T)
    assert np.abs(half - full.reshape(2, 24, 2, 24, 2).mean((2, 4))).max() <= 0.5


@pytest.mark.parametrize("planar", ["contig", "separate"])
@pytest.mark.parametrize("is_alpha", [False, True])
def test_every_band_is_restored_but_a_true_alpha(tmp_path, planar, is_alpha):
    bands = np.stack([BYTES] * 3 + [255 * ~HOLE if is_alpha else BYTES] + [BYTES] * 2).astype(np.uint8)
    layout = {"photometric": "rgb", "planarconfig": planar, "extrasamples": [2, 0, 0], "extratags": GRID}
    tifffile.imwrite(source := tmp_path / "a.tif", np.moveaxis(bands, 0, -(planar == "contig")), **layout)
    found = np.moveaxis(tifffile.imread(restored(source)), -(planar == "contig"), 0)
    for band in np.delete(found, 3, 0) if is_alpha else found:
        assert_better(band)
    assert (found[3] == bands[3]).all() == (found[0][HOLE] == BYTES[HOLE]).all() == is_alpha


def test_each_file_of_an_ome_set_keeps_its_own_plane(tmp_path):
    places = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(3)
    )
    sizes = 'DimensionOrder="XYZCT" Type="uint8" SizeX="48" SizeY="48" SizeZ="3" SizeC="1" SizeT="1"'
    (tmp_path / "in").mkdir()
    for z in range(3):
        text = f'<?xml version="1.0"?><OME UUID="urn:uuid:{z}"><Image><Pixels {sizes}>{places}</Pixels></Image></OME>'
        tifffile.imwrite(tmp_path / "in" / f"z{z}.ome.tif", BYTES + 20 * z, description=text, metadata=None)
    tntf("restore", tmp_path / "in", "-o", tmp_path / "out", "--method", "tntf")
    with tifffile.TiffFile(tmp_path / "out" / "z1.ome.tif") as after:
        assert len(after.pages) == 1
        assert after.asarray().mean((1, 2)) == pytest.approx(BYTES.mean() + np.array([0, 20, 40]), abs=0.5)


@pytest.mark.parametrize("options", [{"imagej": True}, {"imagej": True, "byteorder": ">"}, {}])
@pytest.mark.parametrize("shape", [(5, 9, 11), (2, 3, 9, 11)])
def test_a_stack_with_a_single_directory_is_whole(tmp_path, shape, options):
    stack = np.random.default_rng(0).integers(0, 4000, shape, np.uint16)
    tifffile.imwrite(source := tmp_path / "a.tif", stack, truncate=True, photometric="minisblack", **options)
    np.testing.assert_array_equal(tifffile.imread(passed_through(source)[0]), stack)
    source.write_bytes(source.read_bytes()[:-300])
    passed_through(source, status=1)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_a_display_table_stays_a_table(tmp_path, dtype):
    tifffile.imwrite(source := tmp_path / "a.tif", np.stack([BYTES] * 2).astype(dtype), imagej=True, colormap=TABLE)
    with tifffile.TiffFile(restored(source)) as after:
        assert (after.asarray().shape, after.pages[0].colormap.tolist()) == ((2, 48, 48), TABLE.tolist())
        assert_better(after.asarray()[1])


def test_vendor_tags_are_kept_or_named(tmp_path):
    settings = json.dumps({"Exposure-ms": 20})
    tags = [(51123, "s", 0, settings, True), (37500, "B", 8, bytes(8), True)]
    tifffile.imwrite(source := tmp_path / "a.ome.tif", BYTES, extratags=tags)
    target, said = passed_through(source)
    assert Image.open(target).tag_v2[51123] == settings
    assert said.count("not kept") == said.count("not kept: the tag MakerNote") == 1


def test_lab_colour_is_restored_across_zero(tmp_path):
    signed = np.dstack([NOISY, NOISY - 100, 100 - NOISY]).round().astype(np.int16).astype(np.uint8)
    tifffile.imwrite(source := tmp_path / "a.tif", signed, photometric="cielab")
    assert_better(tifffile.imread(restored(source))[..., 1].view(np.int8) + 100.0)
    assert "Lab colour" in passed_through(source, ".png", status=1)[1]


def test_fits_keeps_its_scaling_blanks_and_flags(tmp_path):
    science = fits.PrimaryHDU(np.where(HOLE, -32768, (NOISY - 100) * 50).round().astype(np.int16))
    science.header.update(BSCALE=0.02, BZERO=100, BLANK=-32768)
    flags, errors = np.zeros(HOLE.shape, np.uint16), NOISY.astype(np.float32)
    science.data[40], flags[40] = 30000, 4
    units = [science, fits.ImageHDU(flags, name="DQ"), fits.ImageHDU(errors, name="ERR")]
    fits.HDUList(units).writeto(source := tmp_path / "a.fits")
    with fits.open(restored(source)) as after:
        assert [after[0].header[key] for key in ("BITPIX", "BSCALE", "BZERO", "BLANK")] == [16, 0.02, 100, -32768]
        assert (np.isnan(after[0].data) == HOLE).all() and (after[0].data[40] == 700).all()
        assert (after[1].data == flags).all() and (after[2].data == errors).all()
        assert_better(after[0].data, ~HOLE & (flags == 0))
    as_tiff, said = passed_through(source, ".tif")
    np.testing.assert_allclose(tifffile.imread(as_tiff), fits.getdata(source), atol=1e-4)
    assert "not kept: the FITS header" in said


def test_kernels_from_fits_and_new_mat_files(tmp_path):
    kernel = np.arange(1.0, 16).reshape(3, 5)
    fits.writeto(tmp_path / "k.fits", kernel.astype(np.uint16))
    with h5py.File(tmp_path / "k.mat", "w", userblock_size=512) as file:
        file.create_dataset("psf", data=kernel.T).attrs["MATLAB_class"] = np.bytes_("double")
        file.create_dataset("name", data=np.ones((4, 1), np.uint16)).attrs["MATLAB_class"] = np.bytes_("char")
    with open(tmp_path / "k.mat", "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    for name in ("k.fits", "k.mat"):
        np.testing.assert_allclose(load_kernel(tmp_path / name), kernel / kernel.sum(), rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "start", "module", "package"),
    [
        ("a.fits", b"SIMPLE  = T", "astropy.io.fits", "astropy"),
        ("a.heic", b"\0\0\0\x18ftypheic", "pillow_heif", "pillow-heif"),
    ],
)
def test_a_missing_extra_says_how_to_install_it(tmp_path, monkeypatch, name, start, module, package):
    monkeypatch.setitem(sys.modules, module, None)
    (source := tmp_path / name).write_bytes(start)
    assert f"pip install {package}" in passed_through(source, status=1)[1]


def test_an_array_file_says_when_its_axes_are_in_doubt(tmp_path):
    stack = np.stack([np.roll(NOISY, shift) for shift in range(13)])[:, :24, :24]
    np.save(source := tmp_path / "a.npy", stack)
    assert "give --channel-axis" in passed_through(source)[1]
    np.testing.assert_allclose(
        np.load(restored(source, "--channel-axis", 0)), restore(stack, method="tntf", channel_axis=0)
    )
