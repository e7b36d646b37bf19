"""Every use of a private torch interface. Look here first when a new torch breaks something."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

# In place, on lists of tensors, with a few launches for all.
multiply_each, subtract_each, lerp_each = torch._foreach_mul_, torch._foreach_sub_, torch._foreach_lerp_


def is_tracing() -> bool:
    """Whether tensors may be stand-ins without values: compiling, exporting or faking."""
    return torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack() > 0


def is_transformed() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is active."""
    return torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0


def is_batched(grad: Tensor) -> bool:
    """Whether it stands for many gradients, as under `is_grads_batched`."""
    return is_transformed() or torch._C._functorch.is_legacy_batchedtensor(grad)


@contextmanager
def force_autograd() -> Iterator[None]:
    """Switch autograd on, even under inference mode or in an operator's body, where the dispatcher skips it."""
    keys = torch._C.DispatchKey
    with (
        torch.inference_mode(False),
        torch._C._SetExcludeDispatchKeyGuard(keys.AutogradFunctionality, False),
        torch._C._SetExcludeDispatchKeyGuard(keys.ADInplaceOrView, False),
        torch.enable_grad(),
    ):
        yield


def convolve_without_tf32(
    x: Tensor, weight: Tensor, dilation: int, groups: int, transposed: bool, stride: int = 1
) -> Tensor:
    flags = {"benchmark": False, "deterministic": True, "cudnn_enabled": True, "allow_tf32": False}
    strides, zeros, dilations = ((value,) * (x.ndim - 2) for value in (stride, 0, dilation))
    return torch._convolution(x, weight, None, strides, zeros, dilations, transposed, zeros, groups, **flags)


def module_buffers(modules: Iterable[nn.Module]) -> list[tuple[dict[str, Any], str, Tensor]]:
    """Each buffer, with the dictionary and the name under which its module looks it up."""
    owners = [part._buffers for module in modules for part in module.modules()]
    return [(owner, name, value) for owner in owners for name, value in owner.items() if value is not None]


def has_inherited_cuda() -> bool:
    return bool(torch.cuda._is_in_bad_fork())


def has_cpu_feature(name: str) -> bool:
    """ "avx512_bf16" or "amx_tile". Torch 2.6 has no public way to ask."""
    return bool(getattr(torch.cpu, f"_is_{name}_supported")())


def torch_library_path() -> str:
    return torch._C.__file__
