"""`NoiseModel`: how the noise grows with the signal, and its spectrum."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._axes import ChannelAxis
from ..._checks import check_finite, check_sign
from ..._containers import unpack
from ..._physics.noise import FREQUENCIES, mean_power, variance_at
from ..._tensors.constants import move_setting
from ..pixels.photographs import are_photographs
from .fit import fit_noise


def _as_table(name: str, value: Any, rank: int) -> Tensor:
    table = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value, np.float64))
    if not 0 < table.ndim <= rank or 0 in table.shape:
        raise ValueError(f"{name} must have from 1 to {rank} axes, and not be empty; got shape {tuple(table.shape)}")
    check_finite(name, table)
    return (table if table.is_floating_point() else table.double())[(None,) * (rank - table.ndim)]


class NoiseModel:
    """The noise of each plane of one picture or a batch, in the units of the picture's own values.

    `NoiseModel.fit` measures it. Pass it as `noise=` to `restore` or to a layer.

    Args:
        levels: (K,), (C, K) or (B, C, K) rising values of the picture.
        variances: the noise's variance at those levels. It is linear between them, constant below the first, and
            goes on at its mean slope above the last.
        spectrum: (6, 6), (C, 6, 6) or (B, C, 6, 6): the noise's relative power at 0, 0.047, 0.109, 0.188, 0.297
            and 0.422 cycles a pixel, down and across. None is white.
        luma_chroma: the three planes are the orthonormal luma and chroma of an RGB picture, and a level is the
            mean of R, G and B.

    Examples:
        >>> NoiseModel([100, 200], [9, 209])  # A camera with an offset of 100, a gain of 2 and read noise of 3.
        NoiseModel(σ 3 at 100, 14.5 at 200, white)
    """

    def __init__(self, levels: Any, variances: Any, spectrum: Any = None, *, luma_chroma: bool = False) -> None:
        levels, variances = _as_table("levels", levels, 3), _as_table("variances", variances, 3)
        check_sign("variances", variances)
        if levels.shape[2] != variances.shape[2]:
            raise ValueError(f"variances must be one for each of {levels.shape[2]} levels; got {variances.shape[2]}")
        check_sign("the steps between levels", levels.diff())
        planes = [levels.shape[:2], variances.shape[:2], (1, 3 if luma_chroma else 1)]
        if spectrum is not None:
            spectrum, side = _as_table("spectrum", spectrum, 4), len(FREQUENCIES)
            if spectrum.shape[2:] != (side, side):
                raise ValueError(f"spectrum must end in sizes ({side}, {side}); got shape {tuple(spectrum.shape)}")
            check_sign("spectrum", spectrum, allow_zero=False)
            planes.append(spectrum.shape[:2])
        try:
            shape = np.broadcast_shapes(*planes)
        except ValueError as error:
            raise ValueError(
                "levels, variances and spectrum must agree in their pictures and planes, and luma_chroma needs 3 planes"
            ) from error
        self.levels: Tensor = levels.expand(*shape, -1)
        self.variances: Tensor = variances.expand(*shape, -1)
        self.spectrum: Tensor | None = None
        if spectrum is not None:
            self.spectrum = (spectrum / mean_power(spectrum)).expand(*shape, -1, -1)
        self.luma_chroma = luma_chroma

    @classmethod
    def _of(cls, levels: Tensor, variances: Tensor, spectrum: Tensor | None, *, luma_chroma: bool) -> "NoiseModel":
        """From tables that are already as the constructor leaves them. Its checks would cost more than their use."""
        model = cls.__new__(cls)
        model.levels, model.variances, model.spectrum, model.luma_chroma = levels, variances, spectrum, luma_chroma
        return model

    @classmethod
    def fit(
        cls, image: Any, *, mask: Any = None, luma_chroma: bool | None = None, channel_axis: ChannelAxis = "auto"
    ) -> "NoiseModel":
        """Measure the noise of a picture, or of each in a batch, on its own device. No gradients are kept.

        Args:
            image: whatever `restore` takes. NaN, infinite and masked values are left out.
            mask: true where a pixel is invalid.
            luma_chroma: None takes it for three channels that look like a photograph's.
            channel_axis: as for `restore`.

        Examples:
            >>> model = NoiseModel.fit(0.5 + 0.05 * torch.randn(2, 1, 128, 128))
            >>> [round(variance**0.5, 2) for variance in model.variances[:, 0, 0].tolist()]
            [0.05, 0.05]
        """
        images, invalid, _ = unpack(image, mask, channel_axis)
        if luma_chroma is None:
            luma_chroma = images.shape[1] == 3 and bool(are_photographs(images, invalid).float().mean() >= 0.5)
        elif luma_chroma and images.shape[1] != 3:
            raise ValueError(f"luma_chroma needs an image of 3 channels; got {images.shape[1]}")
        return cls(*fit_noise(images, invalid, luma_chroma).tables(), luma_chroma=luma_chroma)

    def variance(self, brightness: Tensor) -> Tensor:
        """The variance of each plane where the (B, C or 1, H, W) clean picture has this value."""
        levels, variances = (
            move_setting(table, brightness)[:, :, None, None] for table in (self.levels, self.variances)
        )
        return variance_at(brightness, levels, variances)

    def __repr__(self) -> str:
        lines = [describe_noise(self, picture) for picture in range(len(self.levels))]
        return f"NoiseModel({lines[0]})" if len(lines) == 1 else "NoiseModel(\n  " + ",\n  ".join(lines) + "\n)"


def describe_noise(model: NoiseModel, picture: int = 0) -> str:
    count = model.levels.shape[1]
    names = ("luma", "red-blue", "green-magenta") if model.luma_chroma else [f"channel {n}" for n in range(count)]
    planes = []
    for plane, name in enumerate(names):
        levels, deviations = model.levels[picture, plane].tolist(), model.variances[picture, plane].sqrt().tolist()
        shown = sorted({0, len(levels) // 2, len(levels) - 1})
        curve = ", ".join(f"{deviations[knot]:.3g} at {levels[knot]:.5g}" for knot in shown)
        curve = f"{deviations[0]:.3g}" if f"{min(deviations):.3g}" == f"{max(deviations):.3g}" else curve
        spectrum = "white" if model.spectrum is None else _correlation(model.spectrum[picture, plane])
        planes.append(f"{name}: " * (count > 1) + f"σ {curve}, {spectrum}")
    return "; ".join(planes)


def _correlation(spectrum: Tensor) -> str:
    """That of neighbouring pixels, which is the spectrum's first cosine coefficient."""
    cosines = (2 * torch.pi * spectrum.new_tensor(FREQUENCIES)).cos()
    down, across = (float(mean_power(spectrum.detach() * wave)) for wave in (cosines[:, None], cosines))
    return "white" if spectrum.min() == spectrum.max() else f"correlation {across:z.2f} across and {down:z.2f} down"
