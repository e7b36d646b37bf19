"""`tntf restore --dims 3`."""

from unittest import mock

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits

from tntf_torch import restore
from tntf_torch._pipeline.volumes.restorer import VolumeRestorer
from tntf_torch._report.page import read_entries

from drawn import draw_specimen, make_bell, record
from helpers import python, tntf, two_ranks

KERNEL, SPACING = make_bell((1.2, 1, 1), (5, 5, 5)), (0.3, 0.1, 0.1)
COUNTS = record(draw_specimen((8, 16, 20)), KERNEL).astype(np.uint16)
CHANNELS = np.stack([COUNTS, COUNTS[::-1] // 2])
SIZES = dict(zip(("PhysicalSizeZ", "PhysicalSizeY", "PhysicalSizeX"), SPACING, strict=True))


@pytest.fixture
def run(tmp_path):
    np.save(tmp_path / "kernel.npy", KERNEL)

    def run(source, target, *options, kernel=tmp_path / "kernel.npy"):
        return tntf("restore", tmp_path / source, "-o", tmp_path / target, "--dims", 3, "--kernel", kernel, *options)

    return run


@pytest.fixture(scope="module")
def expected():
    return restore(CHANNELS, KERNEL, dims=3)


@pytest.mark.parametrize(
    ("axes", "options"), [("ZCYX", {"imagej": True}), ("CZYX", {"ome": True}), ("ZTYX", {"ome": True})]
)
def test_a_tiff_is_restored_by_its_own_axes(run, tmp_path, expected, axes, options):
    order = (1, 0, 2, 3) if axes[0] == "Z" else (0, 1, 2, 3)
    tifffile.imwrite(tmp_path / "a.tif", CHANNELS.transpose(order), metadata={"axes": axes}, **options)
    assert run("a.tif", "b.tif", "--report", tmp_path / "report.html").exit_code == 0
    with tifffile.TiffFile(tmp_path / "b.tif") as file:
        assert file.series[0].axes == axes
        np.testing.assert_array_equal(file.asarray().transpose(order), expected)
    (entry,) = read_entries(tmp_path / "report.html")
    assert [each["title"].split(",")[0] for each in entry["comparisons"]] == ["From the top", "From the side"]


def test_npy_fits_and_planes_that_were_written_one_by_one(run, tmp_path, expected):
    (tmp_path / "in").mkdir()
    np.save(tmp_path / "in/a.npy", COUNTS)
    fits.writeto(tmp_path / "in/a.fits", COUNTS)
    with tifffile.TiffWriter(tmp_path / "in/a.tif") as writer:
        for plane in COUNTS:
            writer.write(plane)
    assert run("in", "out").exit_code == 0
    np.testing.assert_array_equal(np.load(tmp_path / "out/a.npy"), expected[0])
    np.testing.assert_array_equal(fits.getdata(tmp_path / "out/a.fits"), expected[0])
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out/a.tif", key=range(len(COUNTS))), expected[0])


def test_an_npy_volume_can_be_written_as_a_tiff(run, tmp_path, expected):
    np.save(tmp_path / "a.npy", COUNTS)
    assert run("a.npy", "b.tif").exit_code == 0
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif"), expected[0])


def test_optics_take_the_voxels_and_each_channels_wavelength_from_ome(run, tmp_path):
    colours = {"EmissionWavelength": [450, 650], "EmissionWavelengthUnit": ["nm", "nm"]}
    tifffile.imwrite(tmp_path / "a.tif", CHANNELS, ome=True, metadata={"axes": "CZYX", "Channel": colours} | SIZES)
    assert "lacks the numerical aperture (na=)" in run("a.tif", "b.tif", kernel="confocal:index=1.5").output
    output = run("a.tif", "b.tif", "--verbose", kernel="confocal:na=1.3,index=1.5").output
    assert "c 0: kernel: confocal, na=1.3, index=1.5, wavelength=450" in output
    alone = restore(CHANNELS[1], "confocal:na=1.3,index=1.5,wavelength=650", dims=3, spacing=SPACING)
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "b.tif")[1], alone)


@pytest.mark.parametrize(("pixels", "axes", "cause"), [(COUNTS, "TYX", "with no z"), (COUNTS[0], "YX", "one plane")])
def test_what_is_no_volume_fails_by_name(run, tmp_path, pixels, axes, cause):
    tifffile.imwrite(tmp_path / "a.tif", pixels, imagej=True, metadata={"axes": axes})
    result = run("a.tif", "b.tif")
    assert result.exit_code == 1 and cause in result.output


def test_a_tiff_that_does_not_fit_in_memory_is_kept_on_the_disk(run, tmp_path, monkeypatch):
    tifffile.imwrite(tmp_path / "a.tif", COUNTS, compression="zlib")
    monkeypatch.setattr("tntf_torch._files.memory.measure_memory", lambda: 5000)
    monkeypatch.setattr("tntf_torch._files.spool._SLAB_BYTES", 4000)
    with mock.patch("numpy.memmap", wraps=np.memmap) as mapped:
        assert run("a.tif", "out/b.tif", "--float").exit_code == 0
    assert mapped.call_count > 3 and [path.name for path in (tmp_path / "out").iterdir()] == ["b.tif"]
    np.testing.assert_allclose(
        tifffile.imread(tmp_path / "out/b.tif"), restore(np.float32(COUNTS), KERNEL, dims=3), atol=1e-3
    )


def write_zarr(path, values, version):
    group = zarr.create_group(path, zarr_format=version)
    axes = [{"name": "c"}, *({"name": name, "unit": "micrometer"} for name in "zyx")]
    levels = [{"path": name, "coordinateTransformations": [{"type": "scale", "scale": [1, *SPACING]}]} for name in "01"]
    described = {"multiscales": [{"axes": axes, "datasets": levels}], "omero": {"name": "cells"}}
    group.attrs.update({"ome": described} if version == 3 else described)
    group["0"], group["1"] = values, values[..., ::2, ::2]


@pytest.mark.parametrize("version", [2, 3])
def test_a_killed_zarr_run_goes_on_where_it_stopped(run, tmp_path, version):
    write_zarr(tmp_path / "a.zarr", CHANNELS, version)
    solve, calls = VolumeRestorer.restore_tile, []

    def solve_until_killed(*arguments):
        calls.append(arguments)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return solve(*arguments)

    with mock.patch.object(VolumeRestorer, "restore_tile", solve_until_killed):
        assert run("a.zarr", "b.zarr", "--tile", 16).exit_code == 130 and not (tmp_path / "b.zarr").exists()
        assert "other settings" in run("a.zarr", "b.zarr", "--tile", 16, "--strength", 2).output
        assert "not kept: the lower resolutions" in run("a.zarr", "b.zarr", "--tile", 16).output
        assert "exists already" in run("a.zarr", "b.zarr").output
    group = zarr.open_group(tmp_path / "b.zarr", mode="r")
    described = group.attrs["ome"] if version == 3 else group.attrs
    assert (
        len(calls) == 5
        and described["omero"] == {"name": "cells"}
        and len(described["multiscales"][0]["datasets"]) == 1
    )
    np.testing.assert_array_equal(group["0"][...], restore(CHANNELS, KERNEL, dims=3, tile=16))
    assert "never overwritten" in run("a.zarr", "a.zarr/0", "--overwrite").output


def test_two_ranks_share_the_tiles_of_a_zarr_volume(tmp_path):
    write_zarr(tmp_path / "a.zarr", CHANNELS[:1], 3)
    optics = "confocal:na=1.3,index=1.5,wavelength=520"
    options = "-o", tmp_path / "b.zarr", "--dims", 3, "--kernel", optics, "--tile", 16, "--float"
    result = python(*two_ranks(), "-m", "tntf_torch", "restore", tmp_path / "a.zarr", *options)
    assert result.returncode == 0 and result.stdout.count("1 restored") == 1, result.stderr
    expected = restore(np.float32(CHANNELS[:1]), optics, dims=3, tile=16, spacing=SPACING)
    np.testing.assert_allclose(zarr.open_group(tmp_path / "b.zarr", mode="r")["0"][...], expected, atol=0.05)
