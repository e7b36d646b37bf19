import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture(params=DEVICES)
def device(request, monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)  # The tolerances are those of float32.
    return request.param


@pytest.fixture(params=[name for name in DEVICES if name != "mps"])
def fused_device(request):
    """A device with float64 and a fused back end."""
    return request.param


@pytest.fixture
def engine(fused_device):
    return "numba" if fused_device == "cpu" else "triton"


@pytest.fixture
def without_gpu(monkeypatch):
    """For exact comparisons of an array's result with a tensor's, since arrays go to a GPU if there is one."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture(scope="session")
def data():
    if "TNTF_DATA" not in os.environ:
        pytest.skip("TNTF_DATA does not name the folder of public test pictures")
    return Path(os.environ["TNTF_DATA"])
