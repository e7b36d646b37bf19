"""`backend="auto"` never fails because Numba does."""

import shutil
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch

import tntf_torch
from tntf_torch import TNTF, LearnedTNTF, restore
from tntf_torch._backends import failures
from tntf_torch._backends.numba.kernels import backward, forward

from helpers import BOX, python

MAKERS = [
    lambda backend: TNTF(BOX, iterations=3, backend=backend),
    lambda backend: LearnedTNTF.pretrained(BOX, backend=backend),
]
PROGRAM = """
import torch, warnings
from tntf_torch import TNTF
warnings.simplefilter("always")
z = torch.rand(1, 1, 8, 8)
print(all(torch.equal(TNTF(iterations=2)(z), TNTF(iterations=2, backend="conv")(z)) for _ in range(2)))
"""


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("kernel", [(forward, "descend_seams"), (backward, "dual_backward")])
def test_a_kernel_that_fails_half_way_gives_one_warning_and_the_right_result(make, kernel, monkeypatch):
    def results(backend):
        image = make(backend)(z, 0.05)
        return image, torch.autograd.grad(image.square().sum(), z)

    z = torch.rand(1, 1, 9, 9, dtype=torch.float64, requires_grad=True)
    monkeypatch.setattr(failures, "has_failed", False)
    with (
        mock.patch.object(*kernel, side_effect=EOFError("Ran out of input")),
        warnings.catch_warnings(record=True) as said,
    ):
        warnings.simplefilter("always")
        torch.testing.assert_close([results("auto"), results("auto")], [results("conv")] * 2)
        if kernel[0] is forward:
            with pytest.raises(RuntimeError, match="Numba failed"):
                results("numba")
    assert ["EOFError: Ran out of input" in str(each.message) for each in said] == [True]


@pytest.mark.parametrize(
    ("before", "environment"),
    [("", {"NUMBA_DISABLE_JIT": "1"}), ("import numba.core.cgutils as c; del c.voidptr_t", {})],
)
def test_a_numba_that_cannot_start(before, environment):
    result = python("-c", before + PROGRAM, **environment)
    assert (result.stdout.strip(), result.stderr.count("'conv' back end is used")) == ("True", 1), result.stderr


def test_the_cache_is_keyed_on_the_helpers_too(tmp_path):
    copy = shutil.copytree(Path(tntf_torch.__file__).parent, tmp_path / "tntf_torch", ignore=lambda *_: ["__pycache__"])
    with (copy / "_backends" / "numba" / "kernels" / "vectors.py").open("a") as helper:
        helper.write("# changed\n")
    program = f"import sys; sys.path.insert(0, {str(tmp_path)!r}); "
    program += "from tntf_torch._backends.numba.kernels.forward import descend; print(descend.__qualname__)"
    changed = python("-c", program).stdout.strip()
    assert changed.startswith("descend_") and changed != forward.descend.__qualname__


def test_restore_takes_a_back_end_and_a_kernels_name():
    z = torch.rand(12, 12)
    with mock.patch.object(forward, "dual_step", side_effect=AssertionError):
        plain = restore(z, "box:5", sigma=0.05, backend="conv", precision="full")
    torch.testing.assert_close(plain, restore(z, BOX, sigma=0.05, precision="full"), atol=1e-4, rtol=0)
    with pytest.raises(ValueError, match="backend must be one of"):
        restore(z, backend="fast")
