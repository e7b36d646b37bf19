"""Compares one fused operation with its definition, values and gradients."""

import torch
from torch import nn

from tntf_torch._backends.conv import Ascent, Conv
from tntf_torch._backends.fused import Fused
from tntf_torch._backends.volumes import FusedVolumes
from tntf_torch._filters.groups import VOLUME_BANK
from tntf_torch._networks.blocks import Residual
from tntf_torch._networks.fused.on_cpu import NumbaOperations
from tntf_torch._networks.operations import Operations

OPERATIONS = {
    "ascend": "image bands step",
    "descend": "image bands step",
    "project": "bands weights",
    "dual_step": "image image image bands step weights",
    "adaptive_step": "image image image bands step rule hold",
    "dual_descent": "image image image bands step weights step",
    "dual_descent halved": "image image image bands step halved step",
    "adaptive_descent": "image image image bands step rule step hold",
    "fourier_step": "spectrum spectrum spectrum step reblur",
}


def make_inputs(name, shape, dtype, device):
    planes, size = shape[:2], shape[2:]
    makers = {
        "image": lambda: torch.rand(shape),
        "bands": lambda: torch.randn(*planes, 12, *size) / 4,
        "weights": lambda: torch.rand(*planes, 10, *size) * (torch.rand(*planes, 10, *size) > 0.1) / 2,
        "halved": lambda: makers["weights"]()[..., ::2, ::2].clone(),
        "step": lambda: torch.rand(*planes, 1, 1) + 0.1,
        "rule": lambda: (torch.rand(*planes, 10, 3) + torch.tensor([0, -0.5, 0.5])) / 20,
    }

    def make(kind):
        if kind == "spectrum":
            return torch.complex(*torch.randn(2, *shape, dtype=dtype)).to(device).requires_grad_()
        return makers[kind]().to(device, dtype).requires_grad_() if kind in makers else kind == "reblur"

    return [make(kind) for kind in OPERATIONS[name].split()]


def by_definition(name, inputs):
    conv = Conv()
    if name == "project":
        return conv.subbands.project(*inputs)
    if not name.startswith(("dual", "adaptive")):
        return getattr(conv, name)(*inputs)
    ascent, (setting, *rest) = Ascent(*inputs[:5]), inputs[5:]
    if name == "dual_step":
        return conv.dual_descent(ascent, setting, ascent.delta)[0]
    if name == "adaptive_step":
        return conv.adaptive_descent(ascent, setting, ascent.delta, *rest)[::2]
    return getattr(conv, name)(ascent, setting, *rest)


def fused(name, inputs, engine):
    if name == "fourier_step":
        return Fused(engine=engine).fourier_step(*inputs)
    return getattr(torch.ops.tntf, name.split()[0])(*inputs, engine)


def assert_matches_conv(name, shape, dtype, engine, device="cpu"):
    inputs, results, name = make_inputs(name, shape, dtype, device), [], name.split()[0]
    leaves = [x for x in inputs if torch.is_tensor(x) and x.requires_grad and torch.is_grad_enabled()]
    for outputs in (fused(name, inputs, engine), by_definition(name, inputs)):
        outputs = [outputs] if torch.is_tensor(outputs) else list(outputs)
        outputs = [torch.view_as_real(x) if x.is_complex() else x for x in outputs]
        grads = torch.autograd.grad(sum((3 * x).sin().sum() for x in outputs), leaves) if leaves else ()
        results.append([*outputs, *grads])
    limit = 1e-5 if dtype == torch.float32 else 1e-12
    for found, plain in zip(*results, strict=True):
        torch.testing.assert_close(found, plain, rtol=0, atol=limit * max(1, float(plain.detach().abs().max())))


def assert_network_matches_torch(shape):
    """Each of the operations that Numba has a backward pass for, on features of this shape."""
    (count, width, rows, columns), coarse = shape, shape[1] + 16
    block, down, up = Residual(width, 32), nn.Conv2d(width, coarse, 2, 2), nn.ConvTranspose2d(coarse, width, 2, 2)
    # Away from zero, where rounding would decide whether a unit is on.
    block.first.bias.data = 9 * block.first.bias.data.sign()
    x, memory, small = torch.randn(shape), torch.randn(shape), torch.randn(count, coarse, rows // 2, columns // 2)
    views, sigma = torch.randn(count, 6, 2 * rows + 2, 2 * columns + 2), 0.01 + torch.rand(count, 1, rows, columns)
    stem, code, retention = torch.randn(width, 6, 4, 4), torch.randn(count, width), torch.rand(width)
    leaves = [each.requires_grad_() for each in (x, memory, small, views, sigma, stem, code, retention)]
    leaves += [*block.parameters(), *down.parameters(), *up.parameters()]
    for name, *inputs in (
        ("apply_block", block, x),
        ("go_down", down, x),
        ("go_up", up, small, x),
        ("convolve_views", views, stem),
        ("convolve_views", views[:, :2], stem[:, :2]),
        ("update_memory", x, sigma, memory, code, retention, 8.0),
        ("update_memory", x, None, None, code, retention, torch.inf),
    ):
        fused, plain = (getattr(each, name)(*inputs) for each in (NumbaOperations(), Operations()))
        assert type(fused.grad_fn) is not type(plain.grad_fn)
        direction = torch.randn(plain.shape)
        results = [[y, *torch.autograd.grad(y, leaves, direction, materialize_grads=True)] for y in (fused, plain)]
        for found, expected in zip(*results, strict=True):
            torch.testing.assert_close(found, expected, rtol=0, atol=1e-4 * float(expected.detach().abs().max()))


def assert_volume_step_matches_conv(shape, dtype, engine, is_halved=False, device="cpu"):
    bands, steps = (*shape[:2], len(VOLUME_BANK.taps), *shape[2:]), (*shape[:2], 1, 1, 1)
    weights = (*bands[:3], *(-(size // -2) for size in shape[2:])) if is_halved else bands
    inputs = [0.05 + torch.rand(size, dtype=dtype) for size in (shape, shape, shape, bands, steps, weights, steps)]
    inputs, results = [each.to(device).requires_grad_() for each in inputs], []
    for backend in (FusedVolumes(engine=engine), Conv(VOLUME_BANK)):
        outputs = backend.dual_descent(Ascent(*inputs[:5]), *inputs[5:])
        with torch.no_grad():
            without_gradients = backend.dual_descent(Ascent(*inputs[:5]), *inputs[5:])
        results.append(
            [*outputs, *without_gradients, *torch.autograd.grad(sum(x.sin().sum() for x in outputs), inputs)]
        )
    limit = 1e-4 if dtype == torch.float32 else 1e-10
    torch.testing.assert_close(*results, rtol=limit, atol=limit)
