"""What the classical and the learned layer share: stored settings, and the format version."""

from typing import Any

import torch
from torch import Tensor, nn

from .._backends import BACKENDS
from .._checks import as_kernel, check_dims, check_option
from .._physics.grid import BOUNDARIES
from .._physics.kernels.field import KernelField
from .._physics.models import ForwardModel
from .inputs import Arguments, check_measurements
from .solution import Solution as Solution  # Solutions that were pickled with a release look for it here.

# Format 2 added the joint design, 3 the enlarger, and 4 the equivariant design. A layer writes the lowest that holds
# it, for earlier releases.
STATE_FORMAT = 4


class Layer(nn.Module):
    kernel: Tensor | KernelField | None
    format_version: Tensor
    dims = 2

    def __init__(self, kernel: Any, boundary: str, backend: str, colour: bool, dims: int = 2) -> None:
        super().__init__()
        check_dims(dims)
        check_option("boundary", boundary, BOUNDARIES)
        check_option("backend", backend, BACKENDS)
        self.boundary, self.backend, self.colour, self.dims = boundary, backend, colour, dims
        # A float, so that code which averages state dicts can average it too.
        self.register_buffer("format_version", torch.tensor(1.0))
        is_checked = kernel is None or isinstance(kernel, ForwardModel | KernelField)
        self._store("kernel", kernel if is_checked else as_kernel(kernel, dims))

    def _store(self, name: str, value: Any) -> None:
        if isinstance(value, nn.Parameter) or not (value is None or isinstance(value, Tensor)):
            setattr(self, name, value)
        else:
            self.register_buffer(name, value)

    def _complete_arguments(self, z: Tensor, given: Arguments) -> Arguments:
        """Check z, and fill in what the layer holds."""
        check_measurements(z, given, self.dims)
        return given._replace(kernel=self.kernel) if given.kernel is None else given

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        version = round(float(state_dict.get(prefix + "format_version", STATE_FORMAT)))
        if version > STATE_FORMAT:
            raise ValueError(f"state_dict has format {version}, and this release reads up to {STATE_FORMAT}: upgrade")
        for name, buffer in self._buffers.items():
            stored = state_dict.get(prefix + name)
            if isinstance(stored, Tensor):
                # A buffer may be the caller's own tensor, which loading must not write to.
                like = stored if buffer is None else buffer
                self._buffers[name] = like.new_empty(stored.shape, device=self.format_version.device)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def restore_no_images(z: Tensor, given: Arguments) -> Tensor:
    return z.clone() if given.operator is None else given.operator.adjoint(z)
