"""`KernelField`: how a caller gives a blur that varies across the picture."""

from typing import Any

import torch  # noqa: F401  For the examples.
from torch import Tensor, nn

from ..._checks import as_kernel


class KernelField(nn.Module):
    """A grid of kernels, which goes wherever a kernel does.

    The picture is cut into equal cells, with one kernel at the centre of each. Each point of the scene is spread by the
    bilinear blend of the nearest kernels, which is constant beyond the outer centres. All channels share the field.

    Args:
        kernels: (rows, columns, h, w), each about (h // 2, w // 2). As an `nn.Parameter` they are learned with a layer.

    Examples:
        >>> from tntf_torch import blur
        >>> field = KernelField(torch.tensor([[[[0.0, 1, 0]], [[0.5, 0, 0.5]]]]))  # Sharp on the left.
        >>> points = torch.tensor([0.0, 8, 0, 0, 0, 0, 8, 0]).view(1, 1, 1, 8)
        >>> blur(points, field, "circular").round().int().flatten().tolist()
        [0, 8, 0, 0, 0, 4, 0, 4]
    """

    kernels: Tensor

    def __init__(self, kernels: Any) -> None:
        super().__init__()
        checked = as_kernel(kernels)
        if checked.ndim != 4:
            raise ValueError(f"kernels must have shape (rows, columns, h, w); got {tuple(checked.shape)}")
        if 0 in checked.shape:
            raise ValueError(f"kernels must not be empty; got shape {tuple(checked.shape)}")
        if isinstance(checked, nn.Parameter):
            self.kernels = checked
        else:
            self.register_buffer("kernels", checked)

    def extra_repr(self) -> str:
        return "{}×{} kernels of {}×{}".format(*self.kernels.shape)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if "kernels" in self._buffers and prefix + "kernels" in state_dict:
            # The buffer may be the caller's own tensor, which loading must not write to.
            self.kernels = self.kernels.new_empty(state_dict[prefix + "kernels"].shape)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)
