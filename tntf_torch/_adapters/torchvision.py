"""`restore` as a torchvision transform."""

from typing import Any

from torch import Tensor
from torchvision import tv_tensors
from torchvision.transforms import v2

from .._pipeline.restore import restore


class RestoreTransform(v2.Transform):
    """Restore the images and videos of a sample, and leave its masks, boxes and labels alone.

    The arguments are those of `restore`. It runs on the CPU for PIL images, so it is safe in
    `DataLoader` workers.

    >>> import torch
    >>> transform = v2.Compose([RestoreTransform(sigma=0.05), v2.CenterCrop(16)])
    >>> transform(torch.rand(3, 32, 32)).shape
    torch.Size([3, 16, 16])
    """

    def __init__(self, kernel: Any = None, **options: Any) -> None:
        super().__init__()
        self.kernel, self.options = kernel, options

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        if not isinstance(inpt, Tensor):
            options: dict[str, Any] = {"device": "cpu"} | self.options
            return restore(inpt, self.kernel, **options)
        is_typed = isinstance(inpt, tv_tensors.TVTensor)
        if is_typed and not isinstance(inpt, tv_tensors.Image | tv_tensors.Video):
            return inpt
        plain = inpt.as_subclass(Tensor)
        restored = restore(plain.flatten(0, -4) if plain.ndim > 4 else plain, self.kernel, **self.options).view(
            inpt.shape
        )
        return tv_tensors.wrap(restored, like=inpt) if is_typed else restored
