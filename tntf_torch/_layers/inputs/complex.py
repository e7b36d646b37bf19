"""The solver sees a complex tensor as twice as many real channels: all the real parts, then all the imaginary."""

import torch
from torch import Tensor

from ..._physics.measurements import Measurements
from ..._physics.models import GeneralOperator
from ..._physics.observation import Observation
from ..._tensors.complex import to_complex, to_real_pairs


def for_both_parts(setting: Tensor | None) -> Tensor | None:
    """A real setting of complex channels, for the channels of their parts."""
    return setting if setting is None or setting.shape[1] == 1 else torch.cat([setting, setting], 1)


def to_real_observation(observation: Observation, has_complex_image: bool) -> Observation:
    model, (z, sigma, *settings), initial = observation.model, observation.data, observation.initial
    data = observation.data
    if z.is_complex():
        # As in `torch.randn`, the two parts share the variance σ².
        data = Measurements(
            to_real_pairs(z), *map(for_both_parts, [None if sigma is None else sigma / 2**0.5, *settings])
        )

    def forward(u: Tensor) -> Tensor:
        return to_real_pairs(model.forward(to_complex(u) if has_complex_image else u))

    def adjoint(y: Tensor) -> Tensor:
        return to_real_pairs(model.adjoint(to_complex(y) if z.is_complex() else y))

    real_model = GeneralOperator(forward, adjoint)
    return observation._replace(
        model=model.select(slice(None), [*range(z.shape[1])] * 2) if model.is_channelwise else real_model,
        data=data,
        initial=None if initial is None else to_real_pairs(initial),
    )
