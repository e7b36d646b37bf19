"""Each recipe takes two steps, and writes what the package ships."""

import ast

import numpy as np
import pytest
import skimage.data
from PIL import Image
from typer.testing import CliRunner

from tntf_torch._networks.shipped import (
    DEBLURRING_CHECK_WEIGHTS,
    GIVEN_KERNEL_CHECK_WEIGHTS,
    KERNEL_SEARCH_WEIGHTS,
    NOISE_CHECK_WEIGHTS,
    NOISE_WEIGHTS,
)
from tntf_torch._training.recipes.__main__ import app
from tntf_torch._training.recipes.defaults import TABLES


@pytest.fixture
def run(tmp_path):
    (pictures := tmp_path / "pictures").mkdir()
    for name in ("astronaut", "coffee", "rocket"):
        Image.fromarray(getattr(skimage.data, name)()).save(pictures / f"{name}.bmp")

    def run_recipe(recipe, *options):
        arguments = [recipe, str(pictures), "-o", str(tmp_path / "out"), "--steps", "2", *options]
        assert CliRunner().invoke(app, arguments, catch_exceptions=False).exit_code == 0
        return tmp_path / "out"

    return run_recipe


@pytest.mark.parametrize("table", TABLES)
def test_defaults(run, table):
    fitted = ast.literal_eval(f"[{(run('defaults', '--table', table) / 'table.txt').read_text()}]")
    assert 0 < np.abs(np.subtract(fitted, TABLES[table][0])).max() < 0.2


@pytest.mark.parametrize(
    ("arguments", "shipped"),
    [
        (("noise", "--examples", "4"), NOISE_WEIGHTS),
        (("noise-check", "--examples", "4"), NOISE_CHECK_WEIGHTS),
        (("deblurring-check", "--examples", "2"), DEBLURRING_CHECK_WEIGHTS),
        (("given-kernel-check", "--examples", "2"), GIVEN_KERNEL_CHECK_WEIGHTS),
        (("kernels",), KERNEL_SEARCH_WEIGHTS),
    ],
)
def test_networks(run, arguments, shipped):
    with np.load(run(*arguments) / shipped.name) as made, np.load(shipped) as expected:
        assert {name: made[name].shape for name in made} == {name: expected[name].shape for name in expected}
        assert all(np.isfinite(made[name]).all() for name in made)
