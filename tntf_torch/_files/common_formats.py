"""PNG, JPEG, BMP and WebP, through Pillow, and through imagecodecs where Pillow would drop bits."""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import Image, UnidentifiedImageError

from .._containers import continuous_tone
from .picture import ORIENTATION_TAG, Page, Picture, check_size

# The chunks that still hold when the pixels change: colour space, resolution, EXIF and text.
_LASTING_CHUNKS = (b"iCCP", b"sRGB", b"gAMA", b"cHRM", b"cICP", b"pHYs", b"eXIf", b"tEXt", b"zTXt", b"iTXt")
_PNG_HEADER_END, _PNG_DEPTH_AT = 33, 24
_LOSSY_QUALITY = 95


def _lasting_chunks(png: bytes) -> Iterator[bytes]:
    start = _PNG_HEADER_END
    while start + 12 <= len(png) and png[start + 4 : start + 8] != b"IEND":
        stop = start + 12 + int.from_bytes(png[start : start + 4])
        if png[start + 4 : start + 8] in _LASTING_CHUNKS:
            yield png[start:stop]
        start = stop


def _is_lossy_webp(webp: bytes) -> bool:
    start = 12
    while start + 8 <= len(webp) and webp[start : start + 4] != b"VP8 ":
        size = int.from_bytes(webp[start + 4 : start + 8], "little")
        start += 24 if webp[start : start + 4] == b"ANMF" else 8 + size + size % 2
    return start + 8 <= len(webp)


def _page(image: Image.Image) -> Page:
    image.load()
    plain = image if image.mode == "1" and not image.has_transparency_data else continuous_tone(image)
    pixels = np.atleast_3d(np.array(plain))
    # Pillow's booleans hold 255, which NumPy's arithmetic does not expect.
    pixels = pixels.view(np.uint8) > 0 if pixels.dtype == bool else pixels
    layout = {"mode": plain.mode, "duration": image.info.get("duration", 0)}
    return Page(pixels, int(plain.mode in ("LA", "RGBA")), layout=layout)


def read(path: Path, limit: int) -> Picture:
    try:
        image = Image.open(path, formats=("PNG", "JPEG", "BMP", "WEBP"))
    except UnidentifiedImageError:
        raise ValueError("it is not a PNG, JPEG, TIFF, BMP, WebP or NPY picture, or its header is damaged") from None
    with image:
        # Cameras append previews and depth maps to a JPEG; those are not pages.
        kind = "JPEG" if image.format == "MPO" else str(image.format)
        frames = 1 if kind == "JPEG" else getattr(image, "n_frames", 1)
        check_size(image.width * image.height * frames, limit)
        pages = []
        for frame in range(frames):
            image.seek(frame)
            pages.append(_page(image))
        info, orientation = image.info, image.getexif().get(ORIENTATION_TAG, 1)
    layout: dict[str, Any] = {name: info[name] for name in ("progressive", "comment", "xmp", "loop") if name in info}
    if kind == "WEBP":
        layout["lossless"] = not _is_lossy_webp(path.read_bytes())
    if kind == "PNG":
        stored = path.read_bytes()
        layout["chunks"] = b"".join(_lasting_chunks(stored))
        if stored[_PNG_DEPTH_AT] == 16 and frames == 1:
            pixels = np.atleast_3d(imagecodecs.png_decode(stored))
            pages = [Page(pixels, 1 - pixels.shape[2] % 2)]
    for page in pages:
        page.orientation = orientation
    return Picture(kind, pages, info.get("icc_profile"), info.get("dpi"), info.get("exif"), layout)


def _squeezed(page: Page) -> np.ndarray:
    return page.pixels[..., 0] if page.pixels.shape[2] == 1 else page.pixels


def _image(page: Page) -> Image.Image:
    pixels = _squeezed(page)
    if page.is_cmyk:
        return Image.frombytes("CMYK", pixels.shape[1::-1], pixels.tobytes())
    return Image.fromarray(pixels)


def _write_png(file: BinaryIO, picture: Picture, options: dict[str, Any]) -> None:
    chunks, page, encoded = picture.layout.get("chunks"), picture.pages[0], io.BytesIO()
    if chunks is None:
        Image.new("L", (1, 1)).save(carrier := io.BytesIO(), "PNG", **options)
        chunks = b"".join(_lasting_chunks(carrier.getvalue()))
    if page.pixels.dtype.itemsize == 2 and len(picture.pages) == 1:
        encoded.write(imagecodecs.png_encode(np.array(_squeezed(page), np.uint16, order="C")))
    else:
        _image(page).save(encoded, "PNG", compress_level=4, **_animation(picture))
    png = encoded.getbuffer()
    file.writelines([png[:_PNG_HEADER_END], chunks, png[_PNG_HEADER_END:]])


def _animation(picture: Picture) -> dict[str, Any]:
    if len(picture.pages) == 1:
        return {}
    later, durations = [_image(page) for page in picture.pages[1:]], [page.layout["duration"] for page in picture.pages]
    return {"save_all": True, "append_images": later, "duration": durations, "loop": picture.layout.get("loop", 0)}


def write(file: BinaryIO, picture: Picture) -> None:
    options: dict[str, Any] = {name: getattr(picture, name) for name in ("icc_profile", "dpi", "exif")}
    options = {name: value for name, value in options.items() if value}
    page = picture.pages[0]
    if picture.format == "PNG":
        _write_png(file, picture, options)
    elif picture.format == "BMP" and page.alphas:  # Pillow would not mark the fourth channel as alpha.
        resolution = tuple(round(value / 0.0254) for value in picture.dpi or (96, 96))
        file.write(imagecodecs.bmp_encode(np.ascontiguousarray(page.pixels), ppm=resolution[0]))
    else:
        if picture.format == "JPEG":
            options |= {"quality": _LOSSY_QUALITY, "subsampling": 0}
        if picture.format == "WEBP":
            options |= {"quality": _LOSSY_QUALITY, "lossless": True, "exact": True}
        _image(page).save(file, picture.format, **(options | picture.layout | _animation(picture)))
