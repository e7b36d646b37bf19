"""JPEG XL, through imagecodecs, which gives the pixels alone. The rest is read from the header and the boxes."""

from pathlib import Path
from typing import BinaryIO, NamedTuple

import imagecodecs
import numpy as np

from ..memory import check_memory
from ..picture import (
    EXIF_HEADER,
    Page,
    Picture,
    UnreadableError,
    bits_of,
    check_size,
    count_pixels,
    squeeze_channel,
    white_of,
)
from .boxes import Box, boxes_in, join_boxes

CODESTREAM = b"\xff\x0a"
_CONTAINER = [(b"JXL ", b"\r\n\x87\n"), (b"ftyp", b"jxl \0\0\0\0jxl ")]
_STREAM = (b"jxlc", b"jxlp")
# The boxes that make the file, or describe its old encoding.
_STRUCTURE = (b"JXL ", b"ftyp", b"jxll", b"jxli", b"jbrd", *_STREAM)
_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
# A header's number is one of four choices, each a base and a count of further bits.
_SIDE = ((1, 9), (1, 13), (1, 18), (1, 30))
_INTEGER_DEPTH, _FLOAT_DEPTH = ((8, 0), (10, 0), (12, 0), (1, 6)), ((32, 0), (16, 0), (24, 0), (1, 6))
_EXTRA_CHANNELS, _ENUM = ((0, 0), (1, 0), (2, 4), (1, 12)), ((0, 0), (1, 0), (2, 4), (18, 6))
_LONGEST_HEADER = 256
_CHROMATICITY = ((0, 19), (2**19, 19), (2**20, 20), (2**21, 21))
_GREY, _D65, _SRGB_PRIMARIES, _CUSTOM, _SRGB_CURVE = 1, 1, 1, 2, 13


class _Bits:
    def __init__(self, data: bytes) -> None:
        self.rest, self.place = int.from_bytes(data[:_LONGEST_HEADER], "little"), 0

    def take(self, count: int = 1) -> int:
        self.rest, taken = divmod(self.rest, 2**count)
        self.place += count
        return taken

    def number(self, choices: tuple[tuple[int, int], ...]) -> int:
        base, count = choices[self.take(2)]
        return base + self.take(count)

    def size(self) -> tuple[int, int]:
        is_small = self.take()
        height = 8 * (1 + self.take(5)) if is_small else self.number(_SIDE)
        if ratio := self.take(3):
            return height, height * _RATIOS[ratio - 1][0] // _RATIOS[ratio - 1][1]
        return height, 8 * (1 + self.take(5)) if is_small else self.number(_SIDE)

    def depth(self) -> int:
        is_float = self.take()
        bits = self.number(_FLOAT_DEPTH if is_float else _INTEGER_DEPTH)
        self.take(4 * is_float)
        return bits

    def is_plain_alpha(self) -> bool:
        if self.take():
            return True
        is_alpha, _ = self.number(_ENUM) == 0, self.depth()
        # Its shrinkage, the length of its name, and whether it is premultiplied.
        return is_alpha and not self.take(5)

    def skip_points(self, count: int) -> None:
        for _ in range(2 * count):
            self.number(_CHROMATICITY)

    def colours(self) -> tuple[bool, int | None, int | None]:
        """Whether the white and the primaries are sRGB's; the tone curve's code; and the place of its bits, if any."""
        if self.take():
            return True, _SRGB_CURVE, None
        has_profile, space = self.take(), self.number(_ENUM)
        if has_profile:
            return False, None, None
        white = self.number(_ENUM)
        self.skip_points(white == _CUSTOM)
        primaries = _SRGB_PRIMARIES if space == _GREY else self.number(_ENUM)
        self.skip_points(3 * (primaries == _CUSTOM))
        is_usual = white == _D65 and primaries == _SRGB_PRIMARIES
        if self.take() or self.take(2) != 2:  # A plain gamma, or a code that does not take four bits.
            return is_usual, None, None
        return is_usual, 2 + self.take(4), self.place - 4


class _Header(NamedTuple):
    size: tuple[int, int]
    bits: int = 8
    extra_channels: int = 0
    has_usual_primaries: bool = True
    curve: int | None = _SRGB_CURVE
    curve_place: int | None = None


def _header(stream: bytes) -> _Header:
    """SizeHeader and ImageMetadata of ISO/IEC 18181-1, as far as the colour encoding."""
    bits = _Bits(stream)
    bits.take(8 * len(CODESTREAM))
    size = bits.size()
    if bits.take():
        return _Header(size)
    if bits.take():
        bits.take(3)  # The orientation, which the decoder applies.
        if bits.take():
            bits.size()
        if bits.take(2):
            raise UnreadableError("it is a JPEG XL animation, or has a preview frame; convert it to PNG")
    depth, _, extra_channels = bits.depth(), bits.take(), bits.number(_EXTRA_CHANNELS)
    if extra_channels > 1 or (extra_channels and not bits.is_plain_alpha()):
        raise UnreadableError("it has channels other than colour and plain alpha; convert it to TIFF")
    bits.take()  # Whether it is stored in XYB.
    return _Header(size, depth, extra_channels, *bits.colours())


def _stream_in(boxes: list[Box]) -> bytes:
    """A box with a part of it begins with that part's number."""
    return b"".join(box[4 * (kind == b"jxlp") :] for kind, box in boxes if kind in _STREAM)


def read(path: Path, limit: int) -> Picture:
    stored = path.read_bytes()
    boxes = [(b"jxlc", stored)] if stored.startswith(CODESTREAM) else list(boxes_in(stored))
    header = _header(_stream_in(boxes))
    check_size(count_pixels(*header.size, 1), limit)
    check_memory((header.size[0] * header.size[1] * (1 + header.extra_channels), header.bits))
    pixels = np.atleast_3d(imagecodecs.jpegxl_decode(stored))
    page = Page(pixels, header.extra_channels, nominal=white_of(header.bits, pixels.dtype))
    # A compressed box names its true type first.
    plain = [
        (box[:4], bytes(imagecodecs.brotli_decode(box[4:]))) if kind == b"brob" else (kind, box) for kind, box in boxes
    ]
    known = dict(plain)
    exif = known.get(b"Exif", b"")
    picture = Picture("JPEG XL", [page], exif=exif[4 + int.from_bytes(exif[:4]) :], xmp=known.get(b"xml "))
    # A curve that cannot be written is nearly always closer to sRGB's than to a straight line.
    picture.layout = {"curve": header.curve or _SRGB_CURVE}
    picture.extras = ["the colour space"] * (header.curve != _SRGB_CURVE)
    picture.lost += ["the colour space"] * (header.curve is None or not header.has_usual_primaries)
    picture.lost += [
        f"the box {kind.decode('latin-1')}" for kind in known if kind not in (*_STRUCTURE, b"Exif", b"xml ")
    ]
    return picture


def _with_curve(stream: bytes, picture: Picture) -> bytes:
    """The library calls all that has more than 8 bits linear, so a viewer would show it too bright."""
    header, wanted = _header(stream), picture.layout.get("curve", _SRGB_CURVE)
    if header.curve is None or header.curve_place is None:
        picture.lost += ["the colour space"] * (wanted != header.curve)
        return stream
    head = stream[:_LONGEST_HEADER]
    changed = int.from_bytes(head, "little") + ((wanted - header.curve) << header.curve_place)
    return changed.to_bytes(len(head), "little") + stream[len(head) :]


def write(file: BinaryIO, picture: Picture) -> None:
    page = picture.pages[0]
    depth = None if page.nominal is None else bits_of(page)
    encoded = bytes(imagecodecs.jpegxl_encode(squeeze_channel(page), lossless=True, bitspersample=depth, effort=3))
    boxes: list[Box] = [*_CONTAINER, (b"jxlc", encoded)] if encoded[:2] == CODESTREAM else list(boxes_in(encoded))
    boxes = [box for box in boxes if box[0] not in _STREAM] + [(b"jxlc", _with_curve(_stream_in(boxes), picture))]
    if picture.exif:
        boxes.append((b"Exif", bytes(4) + picture.exif.removeprefix(EXIF_HEADER)))
    if picture.xmp:
        boxes.append((b"xml ", picture.xmp))
    file.write(join_boxes(boxes))
