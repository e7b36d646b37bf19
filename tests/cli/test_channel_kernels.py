import numpy as np
import pytest
import tifffile
from scipy import ndimage

from helpers import photo, tntf

SCENE = photo(48)[0, 0].numpy()
NAMES, SIDES = ("box:3", "box:7"), (3, 7)


def save_kernels(path, axes):
    kernels = [np.pad(np.ones((side, side), np.float32), (7 - side) // 2) for side in SIDES]
    tifffile.imwrite(path, np.stack(kernels), metadata={"axes": axes})
    return "--kernel", path


@pytest.mark.parametrize("is_repeated", [False, True])
@pytest.mark.parametrize(("name", "axes"), [("a.ome.tif", "ZCYX"), ("a.ome.tif", "CZYX"), ("a.tif", "ZCYX")])
def test_each_channel_of_a_stack_gets_its_own_kernel(tmp_path, name, axes, is_repeated):
    def arrange(channels):
        return np.moveaxis(np.stack([np.stack([each] * 3) for each in channels]), 0, axes.index("C"))

    options = [word for name in NAMES for word in ("--kernel", name)]
    options = options if is_repeated else save_kernels(tmp_path / "kernels.ome.tif", "CYX")
    blurred = arrange([ndimage.uniform_filter(SCENE, side, mode="mirror") for side in SIDES])
    tifffile.imwrite(tmp_path / name, blurred, imagej=name == "a.tif", metadata={"axes": axes})
    result = tntf("restore", tmp_path / name, "-o", tmp_path / "out", "--sigma", 0.002, *options)
    assert result.exit_code == 0, result.output
    before, after = (np.square(x - SCENE).mean((2, 3)) for x in (blurred, tifffile.imread(tmp_path / "out" / name)))
    assert (after < before / 3).all()


def test_planes_are_not_taken_for_channels(tmp_path):
    tifffile.imwrite(source := tmp_path / "a.ome.tif", np.stack([SCENE] * 2), metadata={"axes": "ZYX"})
    for axes, cause in (("ZYX", "or one for each channel"), ("CYX", "kernels for 2 channels, and it has 1")):
        result = tntf("restore", source, "-o", tmp_path / "out", *save_kernels(tmp_path / "kernels.ome.tif", axes))
        assert result.exit_code and cause in result.output
