"""Single passes over 8-bit pictures, where torch would take several slow ones. Their callers hold the definitions."""

import numpy as np
import torch
from torch import Tensor

from .kernels.layout import Array, serial


@serial
def _separate(planes: Array, interleaved: Array) -> None:
    red, green, blue = planes[0], planes[1], planes[2]
    for index in range(len(red)):
        red[index], green[index], blue[index] = (
            interleaved[3 * index],
            interleaved[3 * index + 1],
            interleaved[3 * index + 2],
        )


def to_planar(pixels: Tensor) -> Tensor:
    """(3, H, W), from a picture whose colours lie together."""
    planes = np.empty(pixels.shape, np.uint8)
    _separate(planes.reshape(3, -1), pixels.numpy().transpose(1, 2, 0).ravel())
    return torch.from_numpy(planes)


@serial
def _scale(rows: Array, memory: Array, stride: int, offset: float, factor: float) -> None:
    for index in range(len(rows)):
        row, source = rows[index], memory[index * stride :]
        for column in range(len(row)):
            row[column] = (np.float32(source[column]) - offset) * factor


def scale_to_float(pixels: Tensor, offsets: Tensor, factors: Tensor) -> Tensor:
    """For (B, C, H, W) pictures or windows, whose rows are contiguous."""
    values, (height, width), stride = np.empty(pixels.shape, np.float32), pixels.shape[2:], pixels.stride(2)
    for targets, planes, offset, factor in zip(
        values, pixels, offsets.numpy().ravel(), factors.numpy().ravel(), strict=True
    ):
        for target, plane in zip(targets, planes, strict=True):
            _scale(target, plane.as_strided([(height - 1) * stride + width], [1]).numpy(), stride, offset, factor)
    return torch.from_numpy(values)


@serial
def _round(result: Array, working: Array, bits: Array, ranges: Array, extremes: Array) -> None:
    offset, unit, lowest, highest = ranges[0], ranges[1], ranges[2], ranges[3]
    # Integers of this form have the order of the floats, and their extremes are found in vectors.
    least, greatest = np.int32(0x7FFFFFFF), np.int32(-0x80000000)
    for index in range(len(result)):
        result[index] = np.int32(np.rint(min(max(working[index] * unit + offset, lowest), highest)))
        rank = np.int32(bits[index] ^ ((bits[index] >> 31) & 0x7FFFFFFF))
        least, greatest = min(least, rank), max(greatest, rank)
    extremes[0], extremes[1] = least ^ ((least >> 31) & 0x7FFFFFFF), greatest ^ ((greatest >> 31) & 0x7FFFFFFF)


def round_to_bytes(working: Tensor, ranges: Tensor) -> tuple[Tensor, Tensor]:
    """The bytes, and the (B, 2) extremes of `working`. `ranges` has each picture's offset, unit and two limits."""
    result, extremes = np.empty(working.shape, np.uint8), np.empty((len(working), 2), np.float32)
    for target, picture, own, pair in zip(result, working.numpy(), ranges.numpy(), extremes, strict=True):
        values = picture.ravel()
        _round(target.ravel(), values, values.view(np.int32), own, pair.view(np.int32))
    return torch.from_numpy(result), torch.from_numpy(extremes)


@serial
def _mark_isolated(marks: Array, padded: Array, bounds: Array, margin: int) -> None:
    for plane in range(len(marks)):
        for index in range(marks.shape[1]):
            row, rows, bound = marks[plane, index], padded[plane], bounds[plane]
            above, below = rows[margin + index - 1][margin:], rows[margin + index + 1][margin:]
            beside = rows[margin + index][margin - 1 :]
            for column in range(len(row)):
                ceiling = max(max(beside[column], beside[column + 2]), max(above[column], below[column]))
                floor = min(min(beside[column], beside[column + 2]), min(above[column], below[column]))
                value = beside[column + 1]
                row[column] = max(np.uint8(max(value, ceiling) - ceiling), np.uint8(floor - min(value, floor))) > bound


def find_isolated_pixels(padded: Tensor, bounds: Tensor, margin: int) -> Tensor:
    """Whether each pixel within the margin is beyond all four neighbours by more than its plane's bound."""
    marks = np.empty((len(padded), *(size - 2 * margin for size in padded.shape[1:])), bool)
    _mark_isolated(marks, padded.contiguous().numpy(), bounds.numpy().ravel(), margin)
    return torch.from_numpy(marks)
