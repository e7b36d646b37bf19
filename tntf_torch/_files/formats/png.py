"""PNG and animated PNG: through Pillow, and through imagecodecs where Pillow would drop bits or be slow."""

import io
import struct
import zlib
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import Image, PngImagePlugin

from .. import pillow
from ..picture import Page, Picture, UnreadableError, squeeze_channel

_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"cICP", b"mDCV", b"cLLI")
# Chunks that still hold when the pixels change. Those marked safe to copy, such as text and EXIF, do too.
_LASTING_CHUNKS = (b"iCCP", b"sRGB", b"sCAL", b"pCAL", *_COLOUR_CHUNKS)
# Those that make the picture, or only help an old viewer to show it.
_REWRITTEN_CHUNKS = (b"IHDR", b"PLTE", b"IDAT", b"tRNS", b"acTL", b"fcTL", b"fdAT", b"bKGD", b"hIST", b"sPLT", b"tIME")
_STALE_CHUNKS = {b"caBX": "the content credentials", b"sBIT": "the count of significant bits"}
_SIGNATURE_END, _HEADER_END, _DEPTH_AT, _COLOUR_TYPE_AT = 8, 33, 24, 25
_XMP_KEY = "XML:com.adobe.xmp"


def _chunks(png: bytes) -> Iterator[tuple[bytes, bytes]]:
    start = _SIGNATURE_END
    while (name := png[start + 4 : start + 8]) != b"IEND":
        stop = start + 8 + int.from_bytes(png[start : start + 4])
        if stop + 4 > len(png):
            raise UnreadableError("it is cut short")
        # Pillow does not check the sums of the pixels.
        if name in (b"IDAT", b"fdAT") and zlib.crc32(png[start + 4 : stop]).to_bytes(4) != png[stop : stop + 4]:
            raise UnreadableError("it is damaged: the checksum of its pixels is wrong")
        yield name, png[start + 8 : stop]
        start = stop + 4


def _chunk(name: bytes, body: bytes) -> bytes:
    return len(body).to_bytes(4) + name + body + zlib.crc32(name + body).to_bytes(4)


def _lasting_chunks(png: bytes) -> list[tuple[bytes, bytes]]:
    return [(name, body) for name, body in _chunks(png) if name in _LASTING_CHUNKS or name[3:].islower()]


def read(path: Path, limit: int) -> Picture:
    stored = path.read_bytes()
    names = [name for name, _ in _chunks(stored)]
    with pillow.open_image(path, "PNG") as image:
        hides_first = bool(image.info.get("default_image"))
        depth = stored[_DEPTH_AT]
        if stored[_COLOUR_TYPE_AT] == 0 and depth < 8 and image.info.get("transparency", 255) < 2**depth:
            # Pillow widens the values to 8 bits, but not the one that is transparent.
            image.info["transparency"] *= 255 // (2**depth - 1)
        picture = pillow.picture_of(image, "PNG", limit, bits=depth)
    if depth != 16 and not picture.pages[0].pixels[-1].any():
        imagecodecs.png_decode(stored)  # It fails if the data end early, where Pillow leaves the last rows black.
    if depth == 16:
        deep = [imagecodecs.png_decode(stored)] if len(picture.pages) == 1 else imagecodecs.apng_decode(stored)
        for page, pixels in zip(picture.pages, deep, strict=True):
            page.pixels = np.atleast_3d(pixels)
            page.alphas = 1 - page.pixels.shape[2] % 2
    chunks = _lasting_chunks(stored)
    gone = [name for name in names if name not in _REWRITTEN_CHUNKS and name not in dict(chunks)]
    picture.lost += [_STALE_CHUNKS.get(name, f"the chunk {name.decode('latin-1')}") for name in gone]
    picture.layout |= {"chunks": chunks, "hides_first": hides_first}
    if any(name in _TEXT_CHUNKS and not body.startswith(_XMP_KEY.encode()) for name, body in chunks):
        picture.extras.append("PNG text")
    if any(name in _COLOUR_CHUNKS for name, _ in chunks) and not {b"sRGB", b"iCCP"} & dict(chunks).keys():
        picture.extras.append("the colour space")
    return picture


def _encode_page(page: Page) -> bytes:
    if page.pixels.dtype == bool:
        pillow.image_of(page).save(file := io.BytesIO(), "PNG")
        return file.getvalue()
    # A photograph holds few repeats, so one filter and runs alone make it as small, in a quarter of the time.
    pixels = squeeze_channel(page).astype(page.pixels.dtype.newbyteorder("="), copy=False)
    return bytes(imagecodecs.png_encode(pixels, level=1, strategy=zlib.Z_RLE, filter=imagecodecs.PNG.FILTER.PAETH))


def _new_chunks(picture: Picture) -> list[tuple[bytes, bytes]]:
    text = PngImagePlugin.PngInfo()
    if picture.xmp:
        text.add_itxt(_XMP_KEY, picture.xmp.decode(errors="replace"))
    Image.new("L", (1, 1)).save(carrier := io.BytesIO(), "PNG", pnginfo=text, **pillow.metadata_of(picture))
    return _lasting_chunks(carrier.getvalue())


def _frame_chunks(picture: Picture) -> Iterator[tuple[bytes, bytes]]:
    """Whole frames. Pillow would drop bits, and merge frames that are alike."""
    hidden, sequence = int(picture.layout["hides_first"]), 0
    yield b"acTL", struct.pack(">II", len(picture.pages) - hidden, picture.layout.get("loop", 0))
    for index, page in enumerate(picture.pages):
        if index >= hidden:
            delay = Fraction(page.layout["duration"] / 1000).limit_denominator(1000)
            height, width = page.pixels.shape[:2]
            yield b"fcTL", struct.pack(">5I2H2B", sequence, width, height, 0, 0, *delay.as_integer_ratio(), 0, 0)
            sequence += 1
        data = b"".join(body for name, body in _chunks(_encode_page(page)) if name == b"IDAT")
        yield (b"fdAT", sequence.to_bytes(4) + data) if index else (b"IDAT", data)
        sequence += bool(index)


def write(file: BinaryIO, picture: Picture) -> None:
    png, chunks = _encode_page(picture.pages[0]), picture.layout.get("chunks")
    file.write(png[:_HEADER_END])
    file.writelines(_chunk(*chunk) for chunk in (_new_chunks(picture) if chunks is None else chunks))
    if len(picture.pages) == 1:
        file.write(png[_HEADER_END:])
    else:
        file.writelines(_chunk(*chunk) for chunk in (*_frame_chunks(picture), (b"IEND", b"")))
