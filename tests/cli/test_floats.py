"""`--float` keeps the units and the metadata, and does not round."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from tntf_torch import restore

from helpers import photo, tntf

COUNTS = np.random.default_rng(0).poisson(0.5 + 4 * photo(48)[0, 0].numpy()).astype(np.uint16)


def restore_as_floats(source, target):
    result = tntf("restore", source, "-o", target, "--float")
    assert result.exit_code == 0 and "rounding" not in result.output, result.output


def assert_restored(found, given=COUNTS):
    assert found.dtype.name == "float32"
    np.testing.assert_allclose(found, restore(given.astype(np.float32)), atol=1e-3)


def test_a_format_without_floats_becomes_a_tiff(tmp_path):
    (tmp_path / "in").mkdir()
    Image.fromarray(COUNTS).save(tmp_path / "in" / "a.png")
    np.save(tmp_path / "in" / "b.npy", COUNTS)
    restore_as_floats(tmp_path / "in", tmp_path / "out")
    assert_restored(tifffile.imread(tmp_path / "out" / "a.tif"))
    assert_restored(np.load(tmp_path / "out" / "b.npy"))
    assert "floats need an output" in tntf("restore", tmp_path / "in/a.png", "-o", tmp_path / "a.png", "--float").output


@pytest.mark.parametrize("options", [{"ome": True, "compression": "zlib", "predictor": True}, {"imagej": True}])
def test_a_stack_keeps_its_description(tmp_path, options):
    stack = np.stack([COUNTS, COUNTS.T])
    tifffile.imwrite(tmp_path / "a.tif", stack, metadata={"axes": "ZYX"}, resolution=(5, 5), **options)
    restore_as_floats(tmp_path / "a.tif", tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert (file.series[0].axes, file.pages.first.resolution) == ("ZYX", (5, 5))
        assert not file.is_ome or 'Type="float"' in file.ome_metadata
        assert_restored(file.asarray()[0])


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_fits_keeps_its_header_and_loses_its_scaling(tmp_path, kind):
    unit = kind(COUNTS.copy())
    unit.header["OBJECT"] = "M51"
    fits.HDUList([fits.PrimaryHDU(), unit]).writeto(tmp_path / "a.fits")
    restore_as_floats(tmp_path / "a.fits", tmp_path / "b.fits")
    found, header = fits.getdata(tmp_path / "b.fits", header=True)
    assert header["OBJECT"] == "M51" and header.get("BZERO", 0) == 0
    assert_restored(found)


def test_scaled_fits_values_and_blanks_become_measured_values_and_nan(tmp_path):
    unit = fits.PrimaryHDU(COUNTS.astype(np.int16))
    unit.data[3, 4] = -99
    unit.header.update(BSCALE=2, BZERO=100, BLANK=-99)
    unit.writeto(tmp_path / "a.fits")
    restore_as_floats(tmp_path / "a.fits", tmp_path / "b.fits")
    found = fits.getdata(tmp_path / "b.fits")
    assert np.argwhere(np.isnan(found)).tolist() == [[3, 4]]
    assert np.nanmean(found) == pytest.approx(100 + 2 * COUNTS.mean(), abs=0.2)
