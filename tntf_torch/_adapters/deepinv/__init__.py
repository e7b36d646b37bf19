"""The layers as parts of deepinv."""

from typing import Any

from torch import Tensor, nn

from ..._layers.classical import TNTF
from ..._layers.learned import LearnedTNTF
from ..._layers.prior import FrameletPrior

try:
    from deepinv.models import Denoiser, Reconstructor
    from deepinv.optim import Prior
    from deepinv.physics import LinearPhysics

    from .physics import translate_physics
except ImportError as error:
    raise ImportError(
        "the Deepinv adapters need the deepinv package: install this project's [deepinv] extra"
    ) from error


class DeepinvDenoiser(Denoiser):
    """A denoiser for deepinv's plug-and-play loops. `layer` is a `TNTF` (the default) or a `LearnedTNTF`."""

    def __init__(self, layer: nn.Module | None = None) -> None:
        super().__init__()
        self.layer = TNTF() if layer is None else layer

    def forward(self, x: Tensor, sigma: Any = None, **kwargs: Any) -> Tensor:
        return self.layer(x, sigma)


class DeepinvPrior(Prior):
    """A `FrameletPrior` as deepinv's explicit prior, with its value and its proximity operator."""

    def __init__(self, prior: FrameletPrior | None = None) -> None:
        super().__init__()
        self.explicit_prior = True
        self.prior = FrameletPrior() if prior is None else prior

    def fn(self, x: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return self.prior(x)

    def prox(self, x: Tensor, *args: Any, gamma: Any = 1.0, **kwargs: Any) -> Tensor:
        return self.prior.prox(x, gamma)


class DeepinvReconstructor(Reconstructor):
    """`model(y, physics)` for any `LinearPhysics`, by a `TNTF` (the default) or a `LearnedTNTF` with no kernel.

    `Denoising`, `Inpainting`, `Blur`, `BlurFFT` and `Downsampling` take the layers' exact steps, with the physics' own
    border. Any other, and a stack of them, is a general operator.

    σ is the one given here, or else the layer's. Failing those, the noise is that of the physics' noise model. It is
    measured from `y` if there is none, or if the model is not one of deepinv's.
    """

    def __init__(self, layer: TNTF | LearnedTNTF | None = None, *, sigma: Any = None) -> None:
        super().__init__()
        if layer is not None and not isinstance(layer, TNTF | LearnedTNTF):
            raise TypeError(
                f"layer must be a TNTF or a LearnedTNTF, which take any linear operator; got {type(layer).__name__}"
            )
        self.layer, self.sigma = TNTF() if layer is None else layer, sigma

    def forward(self, y: Tensor, physics: Any, **kwargs: Any) -> Tensor:
        if not isinstance(physics, LinearPhysics):
            raise TypeError(f"physics must be a deepinv LinearPhysics; got {type(physics).__name__}")
        sigma = getattr(self.layer, "sigma", None) if self.sigma is None else self.sigma
        # A data term of the layer's own is its model of the noise.
        reads_noise = sigma is None and getattr(self.layer, "data_term", None) is None
        z, model, noise_level, data_weights = translate_physics(y, physics, reads_noise, self.layer.colour)
        return self.layer(z, noise_level if reads_noise else sigma, operator=model, data_weights=data_weights)
