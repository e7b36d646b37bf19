"""Small pictures of a page before and after, and of its kernel, as `data:` addresses."""

import base64
import io
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from .._files.picture import Page

_VIEW, _CROP, _KERNEL = 480, 320, 96
# Beyond this many files the pictures shrink, so that the page stays about as large, but not below this share.
_ROOMY_COUNT, _LEAST_SHARE = 200, 0.2
# Noise must not be taken for compression, or the reverse.
_VIEW_QUALITY, _CROP_QUALITY = 75, 92
_SAMPLES_A_SIDE, _CROPS_A_SIDE = 256, 5


class Sizes(NamedTuple):
    view: int
    crop: int

    @staticmethod
    def for_files(count: int) -> "Sizes":
        share = min(max((_ROOMY_COUNT / max(count, 1)) ** 0.5, _LEAST_SHARE), 1)
        return Sizes(round(share * _VIEW), round(share * _CROP))


def _address(image: Image.Image, kind: str, **options: Any) -> str:
    image.save(file := io.BytesIO(), kind, optimize=True, **options)
    return f"data:image/{kind};base64,{base64.b64encode(file.getvalue()).decode()}"


def _shown_range(planes: np.ndarray, invalid: np.ndarray | None) -> tuple[float, float]:
    """That of an ordinary photograph is its type's. Anything else could look black, and is stretched."""
    stride = max(planes.shape[1:]) // _SAMPLES_A_SIDE + 1
    sample = planes[:, ::stride, ::stride].astype(np.float64)
    sample = sample[
        np.isfinite(sample) & (True if invalid is None else ~invalid[:3, ::stride, ::stride][: len(sample)])
    ]
    black, white = np.quantile(sample, [0.001, 0.999]) if len(sample) else (0, 1)
    return (0, 255) if planes.dtype == np.uint8 and white >= 128 else (black, white if white > black else black + 1)


def _image(planes: np.ndarray, black: float, white: float) -> Image.Image:
    def grey(plane: np.ndarray) -> Image.Image:
        if plane.dtype != np.uint8 or (black, white) != (0, 255):
            with np.errstate(over="ignore", invalid="ignore"):  # A no-data value may be as large as its type allows.
                values = np.subtract(plane, black, dtype=np.result_type(plane, np.float32))
                values *= 255 / (white - black)
                plane = np.nan_to_num(values.clip(0, 255, out=values), copy=False).round(out=values).astype(np.uint8)
        return Image.fromarray(np.ascontiguousarray(plane))

    return Image.merge("RGB" if len(planes) == 3 else "L", [grey(plane) for plane in planes])


def _busiest_box(image: Image.Image, side: int) -> tuple[int, int, int, int]:
    width, height = (min(side, size) for size in image.size)
    lefts, tops = (
        sorted({(size - part) * index // (_CROPS_A_SIDE - 1) for index in range(_CROPS_A_SIDE)})
        for size, part in zip(image.size, (width, height), strict=True)
    )

    def detail(box: tuple[int, int, int, int]) -> float:
        values = np.asarray(image.crop(box).convert("L"), np.int16)
        return float(np.abs(np.diff(values, axis=0)).sum() + np.abs(np.diff(values, axis=1)).sum())

    return max(((left, top, left + width, top + height) for top in tops for left in lefts), key=detail)


def comparisons(page: Page, result: np.ndarray, sizes: Sizes) -> list[dict[str, Any]]:
    """A reduced view and a full-size crop, of the page as it still is and of its result. Both get one tone scale."""
    before, channels = page.planes(), 3 if len(result) == 3 or page.is_cmyk else 1
    black, white = _shown_range(before[:channels], page.mask())
    remarks = [f"channel 0 of {len(result)}"] * (len(result) > channels and not page.is_cmyk)
    remarks += [f"shown from {black:.4g} to {white:.4g}"] * ((black, white) != (0, 255))
    ends = (white, black) if page.white_is_zero or page.is_cmyk else (black, white)
    images = [_image(planes[:channels], *ends) for planes in (before, result)]

    is_small = max(images[0].size) <= sizes.view
    box = _busiest_box(images[1], sizes.view if is_small else sizes.crop)
    crops = [_address(image.crop(box), "jpeg", quality=_CROP_QUALITY, subsampling=0) for image in images]
    if is_small:
        return [{"title": ", ".join(["Whole, at full size", *remarks]), "pictures": crops}]
    for image in images:
        image.thumbnail((sizes.view, sizes.view))
    views = [_address(image, "jpeg", quality=_VIEW_QUALITY) for image in images]
    return [
        {"title": ", ".join(["Whole", *remarks]), "pictures": views},
        {"title": f"Full size, from x {box[0]}, y {box[1]}", "pictures": crops},
    ]


def projections(
    before: Iterable[np.ndarray], after: Iterable[np.ndarray], stretch: float, sizes: Sizes
) -> list[dict[str, Any]]:
    """The brightest voxel of each line through a volume, from the top and from the side, before and after.

    Each has a tone scale of its own, since deconvolution raises the peaks many times. `stretch` is a voxel's depth over
    its width.
    """
    pairs: dict[str, list[str]] = {"top": [], "side": []}
    for planes in (before, after):
        top, rows = None, []
        for plane in planes:
            top = plane if top is None else np.fmax(top, plane)
            rows.append(np.fmax.reduce(plane))
        for view, values in (("top", top), ("side", np.stack(rows))):
            shown = np.asarray(values, np.float32)[None]
            image = _image(shown, *_shown_range(shown, None))
            height = image.height * (stretch if view == "side" else 1)
            zoom = sizes.view / max(image.width, height)
            image = image.resize((max(round(zoom * image.width), 1), max(round(zoom * height), 1)))
            pairs[view].append(_address(image, "jpeg", quality=_CROP_QUALITY))
    return [{"title": f"From the {view}, each on its own scale", "pictures": pair} for view, pair in pairs.items()]


def error_picture(error: np.ndarray, sizes: Sizes) -> dict[str, Any]:
    """For the (C, H, W) expected error. The first channel is shown, at half the size of a view."""
    plane = error[0, :: (stride := max(error.shape[1:]) // sizes.view + 1), ::stride]
    white = float(np.quantile(plane, 0.99))
    image = _image(plane[None], 0, white or 1)
    image.thumbnail((sizes.view // 2, sizes.view // 2))
    return {"title": f"Expected error, 0 to {white:.2g}", "picture": _address(image, "jpeg", quality=_VIEW_QUALITY)}


def kernel_picture(kernels: np.ndarray) -> dict[str, Any]:
    """For a (rows, columns, h, w) field. The root of each tap is shown, so that faint tails can be seen."""
    (rows, columns, height, width), peaks = kernels.shape, kernels.max((2, 3), keepdims=True)
    table = np.sqrt(kernels.clip(0) / peaks).swapaxes(1, 2).reshape(rows * height, columns * width)
    image = Image.fromarray((255 * table).round().astype(np.uint8))
    image.thumbnail((_KERNEL, _KERNEL))
    title = "Kernel" if rows * columns == 1 else f"{columns}×{rows} kernels"
    return {"title": f"{title}, {width}×{height}", "picture": _address(image, "png")}
