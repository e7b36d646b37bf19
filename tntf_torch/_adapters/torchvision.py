"""`restore` as a torchvision transform."""

from typing import Any

import numpy as np
from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from .._restore import restore


def _may_be_picture(value: Any) -> bool:
    """Masks, boxes and the like are not, and neither is a label that is a number or a row of them."""
    if isinstance(value, tv_tensors.TVTensor):
        return isinstance(value, tv_tensors.Image | tv_tensors.Video)
    return not isinstance(value, Tensor) or value.ndim > 1


class RestoreTransform(v2.Transform):
    """Restore the images and videos of a sample, and leave its masks, boxes and labels alone.

    The arguments are those of `restore`. It runs on the CPU for PIL images, so it is safe in
    `DataLoader` workers.

    Examples:
        >>> import torch
        >>> transform = v2.Compose([RestoreTransform(sigma=0.05), v2.CenterCrop(16)])
        >>> transform(torch.rand(3, 32, 32)).shape
        torch.Size([3, 16, 16])
    """

    _transformed_types = (*v2.Transform._transformed_types, np.ndarray)

    def __init__(self, kernel: Any = None, **options: Any) -> None:
        super().__init__()
        self.kernel, self.options = kernel, options

    def make_params(self, flat_inputs: list[Any]) -> dict[str, Any]:
        """A NumPy array may be a label. As for a plain tensor, the first is the picture if there is no other."""
        arrays = [each for each in flat_inputs if isinstance(each, np.ndarray)]
        others = [each for each in flat_inputs if not isinstance(each, np.ndarray) and _may_be_picture(each)]
        return {"array": None if others else next((each for each in arrays if each.ndim > 1), None)}

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if not _may_be_picture(inpt) or (isinstance(inpt, np.ndarray) and inpt is not params["array"]):
            return inpt
        if not isinstance(inpt, Tensor):
            options: dict[str, Any] = {"device": "cpu"} | self.options
            return restore(inpt, self.kernel, **options)
        plain = inpt.as_subclass(Tensor)
        restored = restore(plain.flatten(0, -4) if plain.ndim > 4 else plain, self.kernel, **self.options).view(
            inpt.shape
        )
        return tv_tensors.wrap(restored, like=inpt) if isinstance(inpt, tv_tensors.TVTensor) else restored
