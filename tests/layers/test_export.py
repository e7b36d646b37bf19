"""Both layers leave PyTorch: as safetensors, as averaged state dicts, and as ONNX."""

import onnxruntime
import pytest
import safetensors.torch
import torch
from torch.nn.utils import parameters_to_vector

from tntf_torch import TNTF, LearnedTNTF

from helpers import LOPSIDED, needs_torch, python

MAKERS = {
    "classical": lambda: TNTF(LOPSIDED, iterations=2),
    "compact": lambda: LearnedTNTF(LOPSIDED, stages=1, width=4),
    "joint": lambda: LearnedTNTF(LOPSIDED, stages=1, width=6, design="joint"),
}
Z = torch.rand(1, 3, 12, 16, generator=torch.Generator().manual_seed(0))


@pytest.fixture(params=MAKERS)
def make(request):
    return MAKERS[request.param]


def test_safetensors_and_a_mean_of_state_dicts(make):
    layer, other = make(), make()
    stored = safetensors.torch.load(safetensors.torch.save(layer.state_dict()))
    other.load_state_dict(
        {name: torch.stack([value] * 3).mean(0).mul_(0.9).add_(0.1 * value) for name, value in stored.items()}
    )
    torch.testing.assert_close(other(Z, 0.05), layer(Z, 0.05), atol=1e-4, rtol=0)


@pytest.mark.parametrize("make", [LearnedTNTF, LearnedTNTF.pretrained])
def test_parameters_make_a_vector(make):
    assert len(parameters_to_vector(make().parameters())) == sum(each.numel() for each in make().parameters())


@pytest.mark.filterwarnings("ignore")
def test_jit_trace_says_what_to_use(make):
    with pytest.raises(RuntimeError, match=r"use torch\.export"):
        torch.jit.trace(make(), Z)


@pytest.mark.parametrize("name", ["classical", "joint"])
@needs_torch("2.7", "the exporter cannot read the layers")
def test_onnx_runs_in_onnxruntime(name, tmp_path):
    layer = MAKERS[name]().eval()
    torch.onnx.export(layer, (Z, torch.tensor([0.05])), tmp_path / "layer.onnx", dynamo=True, verbose=False)
    z, sigma = torch.rand_like(Z), torch.tensor([0.02])
    (found,) = onnxruntime.InferenceSession(tmp_path / "layer.onnx").run(None, {"z": z.numpy(), "sigma": sigma.numpy()})
    torch.testing.assert_close(torch.from_numpy(found), layer(z, sigma), atol=2e-4, rtol=0)


def test_the_layers_import_no_file_or_command_line_library():
    program = "import sys, tntf_torch as t; t.TNTF, t.LearnedTNTF.pretrained(t.load_kernel('gaussian:2')); "
    program += "print({'PIL', 'tifffile', 'imagecodecs', 'typer', 'rich', 'astropy'} & set(sys.modules))"
    assert python("-c", program).stdout.strip() == "set()"
