"""The ISO container that JPEG 2000, JPEG XL and AVIF share."""

from collections.abc import Iterable, Iterator

from ..picture import UnreadableError

Box = tuple[bytes, bytes]
"""Its four-letter type and its contents."""


def boxes_in(data: bytes) -> Iterator[Box]:
    start = 0
    while start + 8 <= len(data):
        size, header = int.from_bytes(data[start : start + 4]) or len(data) - start, 8
        if size == 1:
            size, header = int.from_bytes(data[start + 8 : start + 16]), 16
        if size < header or start + size > len(data):
            raise UnreadableError("it is damaged or cut short")
        yield data[start + 4 : start + 8], data[start + header : start + size]
        start += size


def join_boxes(boxes: Iterable[Box]) -> bytes:
    return b"".join((len(contents) + 8).to_bytes(4) + kind + contents for kind, contents in boxes)
