import os
import socket
import subprocess
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from scipy import ndimage, signal
from typer.testing import CliRunner

from tntf_torch._cli.main import app
from tntf_torch._physics import kernels

BOX = torch.ones(5, 5) / 25
LOPSIDED = torch.tensor([[0.0, 1, 0, 0], [3, 5, 2, 0], [0, 1, 4, 2]]) / 18
_TURN = np.linspace(0, 1, 200)
HOOK = kernels.trace(np.stack([7 * np.cos(4 * _TURN) + 1.3, 13 * _TURN**2 - 4.4], 1)).numpy()


def needs_torch(version, reason):
    return pytest.mark.skipif(torch.__version__ < version, reason=f"before torch {version}, {reason}")


JOINT_WEIGHTS = Path(__file__).with_name("stored") / "shipped-weights-3.npz"
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
needs_whole_graphs = needs_torch("2.7", "the layers do not compile as one graph")


@cache
def _astronaut():
    return torch.nn.functional.avg_pool2d(torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1)[None] / 255, 2)


def photo(height=96, width=None, colour=False):
    """A (1, C, H, W) crop of NASA's public-domain portrait of Eileen Collins."""
    crop = _astronaut()[..., :height, :][..., -(width or height) - 40 :][..., : width or height]
    return crop.clone() if colour else crop.mean(1, keepdim=True)


def read(path, mode="L"):
    return torch.from_numpy(np.atleast_3d(np.array(Image.open(path).convert(mode)))).permute(2, 0, 1)[None] / 255


def scipy_blur(images, kernel, mode="wrap"):
    return torch.from_numpy(ndimage.convolve(images.numpy(), kernel.numpy()[None, None], mode=mode))


def degrade(clean, kernel, sigma, mode="wrap", seed=0):
    blurred = clean if kernel is None else scipy_blur(clean, kernel, mode)
    return blurred + sigma * torch.randn(clean.shape, generator=torch.Generator().manual_seed(seed))


def psnr(restored, clean, peak=1.0):
    a, b = (np.asarray(x.detach().cpu() if torch.is_tensor(x) else x, dtype=np.float64) for x in (restored, clean))
    return float(10 * np.log10(peak**2 / max(np.mean((a - b) ** 2), 1e-30)))


def likeness(found, true):
    """The normalised correlation at the best shift, of both a little softened, since half a pixel is not found."""
    found, true = (ndimage.gaussian_filter(np.pad(np.asarray(each, float), 3), 0.7) for each in (found, true))
    return signal.correlate(found, true).max() / np.linalg.norm(found) / np.linalg.norm(true)


def cosine(a, b):
    return float((a * b).sum() / (a.norm() * b.norm()))


def tntf(*arguments):
    """Run the command in this process."""
    return CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)


def python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | environment, timeout=600)


def two_ranks():
    """The arguments of `python` that start two gloo ranks on loopback."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    return ["-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"]
