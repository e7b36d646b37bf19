"""BMP, WebP and GIF, through Pillow."""

import struct
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from .. import pillow
from ..picture import Page, Picture, UnreadableError, check_size

_METRES_PER_INCH = 0.0254
_CLEAR = 255
_GIF_FRAME, _GIF_EXTENSION, _GIF_END = b",!;"


def read_bmp(path: Path, limit: int) -> Picture:
    with pillow.open_image(path, "BMP") as image:
        picture = pillow.picture_of(image, "BMP", limit)
    picture.dpi = picture.dpi if picture.dpi and min(picture.dpi) > 0 else None
    return picture


def _bmp_with_alpha(pixels: np.ndarray, pixels_a_metre: int) -> bytes:
    """With a version 4 header. Pillow would not mark the fourth channel as alpha, and older imagecodecs refuses it."""
    height, width = pixels.shape[:2]
    rows, masks = pixels[::-1, :, [2, 1, 0, 3]].tobytes(), (0xFF0000, 0xFF00, 0xFF, 0xFF000000)
    header = struct.pack(
        "<IiiHHIIii8x4I4s48x", 108, width, height, 1, 32, 3, len(rows), pixels_a_metre, pixels_a_metre, *masks, b"BGRs"
    )
    start = 14 + len(header)
    return struct.pack("<2sI4xI", b"BM", start + len(rows), start) + header + rows


def write_bmp(file: BinaryIO, picture: Picture) -> None:
    page = picture.pages[0]
    if page.alphas:
        file.write(_bmp_with_alpha(page.pixels, round((picture.dpi or (96,))[0] / _METRES_PER_INCH)))
    else:
        pillow.image_of(page).save(file, "BMP", **pillow.metadata_of(picture))


def _is_lossy_webp(webp: bytes) -> bool:
    start = 12
    while start + 8 <= len(webp) and webp[start : start + 4] != b"VP8 ":
        size = int.from_bytes(webp[start + 4 : start + 8], "little")
        start += 24 if webp[start : start + 4] == b"ANMF" else 8 + size + size % 2
    return start + 8 <= len(webp)


def read_webp(path: Path, limit: int) -> Picture:
    with pillow.open_image(path, "WEBP") as image:
        picture = pillow.picture_of(image, "WEBP", limit)
    picture.layout["lossless"] = not _is_lossy_webp(path.read_bytes())
    return picture


def write_webp(file: BinaryIO, picture: Picture) -> None:
    images = [pillow.image_of(page) for page in picture.pages]
    options = {"quality": pillow.LOSSY_QUALITY, "lossless": True, "exact": True} | picture.layout
    images[0].save(file, "WEBP", **options, **pillow.metadata_of(picture), **pillow.animation_of(picture, images))


def _check_gif(gif: bytes, limit: int) -> None:
    """Pillow ends an animation wherever its data do, and lets any frame enlarge the picture."""

    def measure_palette(flags: int) -> int:
        return 6 << (flags & 7) if flags & 128 else 0

    (width, height, flags), frames = struct.unpack_from("<2HB", gif, 6), 0
    start = 13 + measure_palette(flags)
    while start < len(gif) and gif[start] != _GIF_END:
        if gif[start] == _GIF_FRAME:
            left, top, across, down, flags = struct.unpack_from("<4HB", gif, start + 1)
            width, height, frames = max(width, left + across), max(height, top + down), frames + 1
            start += 11 + measure_palette(flags)
        elif gif[start] == _GIF_EXTENSION:
            start += 2
        while gif[start]:
            start += 1 + gif[start]
        start += 1
    # Some programs leave out a still picture's last byte.
    if start >= len(gif) and (frames > 1 or b"NETSCAPE2.0" in gif):
        raise UnreadableError("it is cut short")
    check_size(width * height * frames, limit, frames)


def read_gif(path: Path, limit: int) -> Picture:
    _check_gif(path.read_bytes(), limit)
    with pillow.open_image(path, "GIF") as image:
        picture = pillow.picture_of(image, "GIF", limit)
    if all((page.pixels[..., :3] == page.pixels[..., :1]).all() for page in picture.pages if page.pixels.shape[2] > 2):
        for page in picture.pages:
            page.pixels = page.pixels[..., [0, -1][: 1 + page.alphas]]
    return picture


def _to_palette_image(page: Page, picture: Picture) -> Image.Image:
    """Exact if the page has few enough colours."""
    colours = np.broadcast_to(np.moveaxis(page.planes(), 0, 2), (*page.pixels.shape[:2], 3))
    clear = page.pixels[..., -1] < 128 if page.alphas else np.zeros(colours.shape[:2], bool)
    room = 256 - bool(clear.any())
    codes, indices = np.unique((colours.astype(np.uint32) @ [65536, 256, 1])[~clear], return_inverse=True)
    if len(codes) <= room:
        palette = (codes[:, None] >> [16, 8, 0]).astype(np.uint8).tobytes()
    else:
        picture.lost.append("colours beyond the 256 of a GIF")
        reduced = Image.fromarray(colours[~clear][None]).quantize(room, kmeans=2)
        palette, indices = bytes(reduced.getpalette() or ()), np.asarray(reduced)[0]
    pixels = np.full(clear.shape, _CLEAR, np.uint8)
    pixels[~clear] = indices
    image = Image.fromarray(pixels)
    image.putpalette(palette.ljust(3 * 256, b"\0"))
    image.info = {"transparency": _CLEAR} if clear.any() else {}
    return image


def write_gif(file: BinaryIO, picture: Picture) -> None:
    images = [_to_palette_image(page, picture) for page in picture.pages]
    options: dict[str, Any] = picture.layout | pillow.animation_of(picture, images)
    # A frame with clear pixels must not show the one before.
    images[0].save(file, "GIF", optimize=False, disposal=2 if any(image.info for image in images) else 1, **options)
