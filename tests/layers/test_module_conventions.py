"""Both layers behave as PyTorch modules are expected to."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn

from tntf_torch import TNTF, LearnedTNTF

from helpers import BOX, LOPSIDED, needs_whole_graphs, python, two_ranks

MAKERS = {
    "classical": lambda kernel: TNTF(kernel, iterations=5),
    "paper": lambda kernel: TNTF.paper(kernel, iterations=5),
    "learned": LearnedTNTF.pretrained,
}
NEAR = {"atol": 1e-4, "rtol": 1e-4}


@pytest.fixture(params=MAKERS)
def make(request):
    return MAKERS[request.param]


@pytest.fixture
def z(device):
    return torch.rand(3, 3, 12, 15, device=device)


def test_state_dict_pickle_and_deepcopy(make, z):
    layer, mine = make(LOPSIDED).to(z.device), BOX.clone()
    torch.save(layer.state_dict(), file := io.BytesIO())
    copies = [pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer)]
    for other in (make(mine), make(None)):
        other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        copies.append(other.to(z.device))
    assert all(torch.equal(other(z, 0.05), layer(z, 0.05)) for other in copies)
    assert torch.equal(mine, BOX)


def test_a_later_state_format_is_refused(make):
    with pytest.raises(ValueError, match="format 5"):
        make(BOX).load_state_dict(make(BOX).state_dict() | {"format_version": torch.tensor(5)})


def test_double_then_float_equals_a_fresh_module(make):
    layer, z = make(LOPSIDED).double(), torch.rand(1, 1, 9, 9)
    assert layer(z.double(), 0.05).dtype == torch.float64
    assert torch.equal(layer.float()(z, 0.05), make(LOPSIDED)(z, 0.05))


def test_a_changed_kernel_is_never_stale(make, z):
    layer = make(nn.Parameter(LOPSIDED.clone())).to(z.device)
    optimiser = torch.optim.SGD([layer.kernel], 0.01)
    with torch.inference_mode():
        layer(z, 0.05)
    for _ in range(2):
        layer(z, 0.05).square().mean().backward()
        optimiser.step()
    assert not torch.equal(layer.kernel.cpu(), LOPSIDED)
    layer.kernel.data[0, 0] += 0.1
    torch.testing.assert_close(layer(z, 0.05), make(layer.kernel.detach().clone()).to(z.device)(z, 0.05), **NEAR)


def test_every_setting_may_be_a_parameter(z):
    values = {"kernel": LOPSIDED, "lam": 1e-3, "sigma": 0.05, "gamma": 2.0, "delta": 0.4}
    layer = TNTF(**{name: nn.Parameter(torch.as_tensor(value).clone()) for name, value in values.items()}).to(z.device)
    layer(z).square().sum().backward()
    assert {name for name, parameter in layer.named_parameters() if parameter.grad.abs().sum() > 0} == set(values)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_low_precision_is_computed_in_float32(make, z, dtype):
    layer = make(BOX).to(z.device)
    assert torch.equal(layer(z.to(dtype), 0.05), layer(z.to(dtype).float(), 0.05).to(dtype))
    with torch.autocast(z.device.type, dtype):
        cast = layer(z)
    assert torch.equal(cast, layer(z))
    assert layer.to(dtype)(z.to(dtype)).dtype == dtype


def test_memory_layout_does_not_matter_and_nothing_is_written_to(make, z):
    layer, before = make(LOPSIDED).to(z.device), z.clone()
    for laid_out in (
        z.contiguous(memory_format=torch.channels_last),
        z.mT.contiguous().mT,
        z.repeat(1, 1, 1, 2)[..., :15],
    ):
        torch.testing.assert_close(layer(laid_out, 0.05), layer(z, 0.05), **NEAR)
    assert torch.equal(z, before)


@pytest.mark.parametrize("shape", [(0, 3, 8, 8), (1, 1, 1, 1), (1, 5, 2, 7)])
def test_empty_batches_and_tiny_images(make, shape):
    z = torch.rand(shape, requires_grad=True)
    for image in (make(BOX)(z), make(None)(z), make(BOX).solve(z).image):
        assert image.shape == shape
        assert torch.autograd.grad(image.sum(), z)[0].isfinite().all()


def test_per_image_settings_equal_separate_calls(make, z):
    layer, sigma = make(None).to(z.device), torch.tensor([0.01, 0.05, 0.1], device=z.device)
    kernels = torch.rand(3, 3, 3, 4, device=z.device) / 6
    together = layer(z, sigma, kernel=kernels)
    for image in range(3):
        for channel in range(3):
            alone = layer(z[image, channel][None, None], sigma[image], kernel=kernels[image, channel])
            torch.testing.assert_close(together[image, channel], alone[0, 0], **NEAR)
    torch.testing.assert_close(layer(z, kernel=kernels[:, :1])[1:2], layer(z[1:2], kernel=kernels[1, 0]), **NEAR)


def test_large_batches_are_split_without_changing_the_result(make, monkeypatch):
    z, sigma, kernels = torch.rand(3, 1, 9, 9), [0.01, 0.05, 0.1], torch.rand(3, 1, 3, 3)
    whole = make(None)(z, sigma, kernel=kernels)
    monkeypatch.setattr("tntf_torch._layers.unrolling._CACHED_VALUES", 170)
    torch.testing.assert_close(make(None)(z, sigma, kernel=kernels), whole, **NEAR)


def test_func_grad_vmap_and_jvp(make):
    layer, z = make(LOPSIDED), torch.rand(2, 1, 1, 9, 9).double()

    def loss(x):
        return layer(x).square().sum()

    expected = torch.stack([torch.autograd.grad(loss(x), x)[0] for x in z.clone().requires_grad_()])
    torch.testing.assert_close(torch.vmap(torch.func.grad(loss))(z), expected)
    torch.testing.assert_close(torch.func.jvp(loss, (z[0],), (z[1],))[1], (expected[0] * z[1]).sum())


def network(iterations):
    return nn.Sequential(nn.Conv2d(1, 1, 1), TNTF(BOX, lam=nn.Parameter(torch.tensor(1e-3)), iterations=iterations))


@needs_whole_graphs
def test_compile_gives_the_same_values_and_gradients(device):
    model, z = network(200).to(device), torch.rand(2, 1, 16, 16, device=device)
    results = [
        (y := run(z), torch.autograd.grad(y.square().sum(), [*model.parameters()]))
        for run in (model, torch.compile(model, fullgraph=True))
    ]
    torch.testing.assert_close(*results, atol=1e-3, rtol=1e-3)


@needs_whole_graphs
def test_export_does_not_grow_with_the_iterations():
    z, models = torch.rand(2, 1, 16, 16), [network(3), network(300)]
    short, long = (torch.export.export(model, (z,)) for model in models)
    assert len(short.graph.nodes) == len(long.graph.nodes)
    torch.testing.assert_close(long.module()(z), models[1](z), **NEAR)


@pytest.mark.parametrize("design", ["compact", "equivariant"])
@needs_whole_graphs
def test_the_learned_layer_compiles_whole_and_exports(design):
    layer, z = LearnedTNTF(BOX, stages=2, width=4, design=design), torch.rand(1, 3, 12, 12)
    torch.testing.assert_close(torch.compile(layer, fullgraph=True, backend="aot_eager")(z), layer(z), **NEAR)
    torch.testing.assert_close(torch.export.export(layer, (z,)).module()(z), layer(z), **NEAR)


DISTRIBUTED = """
import torch, torch.distributed as dist
from tntf_torch import TNTF, LearnedTNTF, LinearOperator

dist.init_process_group("gloo")
torch.manual_seed(0)
z = torch.rand(2, 1, 12, 12)
shared, alone = (TNTF(torch.ones(3, 3) / 9, lam=torch.nn.Parameter(torch.tensor(1e-3)), iterations=4) for _ in range(2))
wrapped = torch.nn.parallel.DistributedDataParallel(shared)
for _ in range(2):
    wrapped(z[dist.get_rank()][None], 0.05).square().mean().backward()
    alone(z, 0.05).square().mean().backward()
torch.testing.assert_close(shared.lam.grad, alone.lam.grad, rtol=1e-4, atol=0)

# Each of these calls leaves some of the parameters out.
shared, alone = (LearnedTNTF.pretrained(trainable=True).double() for _ in range(2))
wrapped, z = torch.nn.parallel.DistributedDataParallel(shared), z.double()
for options in ({}, {"kernel": torch.ones(3, 3) / 9}, {"operator": LinearOperator.downsampling(2)}):
    wrapped(z[dist.get_rank()][None], 0.05, **options).square().mean().backward()
    alone(z, 0.05, **options).square().mean().backward()
for one, other in zip(shared.parameters(), alone.parameters()):
    torch.testing.assert_close(one.grad, torch.zeros_like(other) if other.grad is None else other.grad)
dist.destroy_process_group()
"""


def test_distributed_data_parallel_averages_the_gradient(tmp_path):
    (script := tmp_path / "ranks.py").write_text(DISTRIBUTED)
    result = python(*two_ranks(), script)
    assert result.returncode == 0, result.stderr
