"""What the classical and the learned layer share: stored settings, the format version and the result."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._backends import BACKENDS
from .._checks import as_kernel, check_option, kernel_for
from .._model.grid import BOUNDARIES
from .._solver.pd3o import State

# Format 2 added the joint design, and 3 the enlarger. A layer writes the lowest that holds it, for earlier releases.
STATE_FORMAT = 3


class Solution(NamedTuple):
    """What `solve` returns. The last three hold one value for each image."""

    image: Tensor
    state: State
    """Pass it back as `state=` to go on. Its `weights` are the classical layer's adaptive weights."""
    iterations: Tensor
    change: Tensor
    """How far the last step moved the image, relative to its norm."""
    converged: Tensor
    """Whether `change` reached the tolerance."""

    @staticmethod
    def _of_nothing(z: Tensor) -> "Solution":
        """The solution for a batch of no images."""
        none = z.new_zeros(0)
        return Solution(z.clone(), State(none, none, none, None, None), none.long(), none, none.bool())


class Layer(nn.Module):
    kernel: Tensor | None
    format_version: Tensor

    def __init__(self, kernel: Any, boundary: str, backend: str, colour: bool) -> None:
        super().__init__()
        check_option("boundary", boundary, BOUNDARIES)
        check_option("backend", backend, BACKENDS)
        self.boundary, self.backend, self.colour = boundary, backend, colour
        # A float, so that code which averages state dicts can average it too.
        self.register_buffer("format_version", torch.tensor(1.0))
        self._store("kernel", None if kernel is None else as_kernel(kernel))

    def _store(self, name: str, value: Any) -> None:
        if isinstance(value, nn.Parameter) or not (value is None or isinstance(value, Tensor)):
            setattr(self, name, value)
        else:
            self.register_buffer(name, value)

    def _kernel(self, kernel: Any, z: Tensor) -> Tensor | None:
        kernel = self.kernel if kernel is None else kernel
        return None if kernel is None else kernel_for(kernel, z)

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
