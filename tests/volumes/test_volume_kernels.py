import numpy as np
import pytest
import tifffile
from scipy import ndimage, special

from tntf_torch._files.volumes.kernels import load_volume_kernel, prepare_kernel
from tntf_torch._physics.kernels.optics import Microscope

from drawn import make_bell


def load(source, spacing):
    return load_volume_kernel(source, spacing, Microscope(), (0, 1)).taps.double().numpy()


def measure_moments(kernel):
    """The centre's distance from size // 2, and the deviation, along each axis."""
    offsets = np.indices(kernel.shape) - np.reshape(kernel.shape, (3, 1, 1, 1)) // 2
    return (offsets * kernel).sum((1, 2, 3)), np.sqrt((offsets**2 * kernel).sum((1, 2, 3)))


def test_a_weak_lens_gives_airys_pattern_and_the_axial_sinc():
    na, wavelength, spacing = 0.25, 0.5, (2.0, 0.1, 0.1)
    kernel = load(f"widefield:na={na},wavelength=500,index=1", spacing)
    depth, middle, _ = np.array(kernel.shape) // 2
    kernel, steps = kernel / kernel.max(), np.arange(1, 20)
    phases = 2 * np.pi * na / wavelength * spacing[2] * steps
    np.testing.assert_allclose(kernel[depth, middle, middle + steps], (2 * special.j1(phases) / phases) ** 2, atol=0.02)
    along = np.sinc(spacing[0] * steps * (1 - np.sqrt(1 - na**2)) / wavelength) ** 2
    np.testing.assert_allclose(kernel[depth + steps, middle, middle], along, atol=0.02)


def test_a_pinhole_rejects_the_light_that_is_out_of_focus():
    optics, spacing = "na=1.2,wavelength=520,index=1.33", (0.2, 0.08, 0.08)
    wide, usual, small = (
        load(text, spacing).sum((1, 2))
        for text in (f"widefield:{optics}", f"confocal:{optics}", f"confocal:{optics},pinhole=0.3")
    )
    shares = [planes[len(planes) // 2 + 3] / planes.max() for planes in (wide, usual, small)]
    assert shares[0] > 0.9 and 0.4 > shares[1] > shares[2]


def test_a_clean_kernel_is_used_as_given():
    for kernel in (make_bell(), make_bell()[:-1, :-1, :-1], np.ones((3, 9, 9)), make_bell(sides=(13, 31, 31))):
        prepared = prepare_kernel(kernel)
        np.testing.assert_allclose(prepared.taps, kernel / kernel.sum(), atol=1e-7)
        assert prepared.note is None


@pytest.mark.parametrize("centres", [[(12.4, 40.5, 70.2)], [(14.3, 20.5, 20), (15, 75.2, 30.7), (16.6, 50, 80.4)]])
def test_beads_are_cleaned_centred_and_averaged(centres):
    widths, grid = np.array([2, 1.3, 1.3]), np.moveaxis(np.indices((31, 100, 100)), 0, -1)
    light = sum(2000 * np.exp(-0.5 * (((grid - centre) / widths) ** 2).sum(-1)) for centre in centres)
    random = np.random.default_rng(0)
    prepared = prepare_kernel(random.poisson(light + 10) + random.normal(100, 2, light.shape))
    offset, deviations = measure_moments(prepared.taps.numpy())
    assert f"mean of {len(centres)} bead" in prepared.note and abs(offset).max() < 0.1
    np.testing.assert_allclose(deviations, widths, rtol=0.1)


def record_bead(centre=(15.3, 50.2, 49.6), background=0):
    grid = np.moveaxis(np.indices((31, 100, 100)), 0, -1)
    light = 2000 * np.exp(-0.5 * (((grid - centre) / WIDTHS) ** 2).sum(-1))
    return np.random.default_rng(0).poisson(light + 30) + 100.0 + background


PLANES, ROWS, COLUMNS = np.ogrid[:31, :100, :100]
WIDTHS = np.array([2, 1.3, 1.3])
BACKGROUNDS = {
    "slope": 0.3 * COLUMNS,
    "vignetting": -1e-3 * ((ROWS - 40) ** 2 + (COLUMNS - 70) ** 2),
    "bleaching": 20 * np.exp(-PLANES / 10),
    "flicker": np.random.default_rng(1).normal(0, 2, PLANES.shape),
    "hot pixel": 6e4 * (ROWS == 20) * (COLUMNS == 70),
    "cosmic ray": 6e4 * (ROWS == 20) * (COLUMNS == 70) * (PLANES == 4),
}


@pytest.mark.parametrize("name", BACKGROUNDS)
def test_what_lies_behind_a_bead_stays_out_of_its_kernel(name):
    offset, deviations = measure_moments(prepare_kernel(record_bead(background=BACKGROUNDS[name])).taps.numpy())
    assert abs(offset).max() < 0.1
    np.testing.assert_allclose(deviations, WIDTHS, rtol=0.1)


@pytest.mark.parametrize("centre", [(3, 50, 50), (15, 2.4, 96)])
def test_a_bead_near_a_face_gives_the_whole_kernel(centre):
    taps = prepare_kernel(record_bead(centre)).taps.numpy()
    assert abs(taps - make_bell(WIDTHS, taps.shape)).sum() < 0.1


def test_a_kernel_in_fft_order_is_centred():
    prepared = prepare_kernel(np.fft.ifftshift(kernel := make_bell(sides=(21, 15, 15))))
    np.testing.assert_allclose(prepared.taps, kernel, atol=1e-7)
    assert [warning.code for warning in prepared.warnings] == ["kernel-order"]


def test_a_kernel_that_is_cut_off_is_named():
    whole, cut = (prepare_kernel(make_bell((3, 1, 1), (planes, 9, 9))) for planes in (19, 7))
    assert not whole.warnings and [warning.code for warning in cut.warnings] == ["kernel-cut-off"]


def test_a_file_of_a_kernel_is_resampled_to_the_volumes_voxels(tmp_path):
    kernel = make_bell((4, 2, 2), (33, 17, 17))
    metadata = {"axes": "ZYX", "spacing": 100, "unit": "nm"}
    tifffile.imwrite(tmp_path / "bead.tif", kernel, imagej=True, resolution=(1 / 50, 1 / 50), metadata=metadata)
    offset, deviations = measure_moments(load(tmp_path / "bead.tif", (0.2, 0.05, 0.025)))
    np.testing.assert_allclose([*offset, *deviations], [0, 0, 0, 2, 2, 4], atol=0.06)
    np.save(tmp_path / "kernel.npy", lopsided := ndimage.shift(kernel, (0, 0.5, 0))[8:-8, 1:-1])
    np.testing.assert_allclose(load(tmp_path / "kernel.npy", None), lopsided / lopsided.sum(), atol=1e-7)
