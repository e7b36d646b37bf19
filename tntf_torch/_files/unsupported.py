"""Picture formats that are not restored, and what to convert each to."""

from pathlib import Path
from typing import NamedTuple


class UnsupportedFormat(NamedTuple):
    name: str
    advice: str
    suffixes: tuple[str, ...]
    marks: tuple[tuple[int, bytes], ...] = ()
    """Bytes that tell it by its content, each with its place."""

    @property
    def refusal(self) -> str:
        return f"it is {self.name}, which is not restored; {self.advice}"


_RAW_SUFFIXES = ".dng .cr2 .cr3 .crw .nef .nrw .arw .sr2 .raf .orf .rw2 .pef .srw .x3f .3fr .iiq .raw"
CAMERA_RAW = UnsupportedFormat(
    "a camera raw file",
    "develop it to a 16-bit TIFF",
    tuple(_RAW_SUFFIXES.split()),
    ((8, b"CR\2"), (4, b"ftypcrx"), (0, b"FUJIFILM"), (0, b"IIRO"), (0, b"IIU\0")),
)
_FOREIGN = (
    CAMERA_RAW,
    UnsupportedFormat("a Zeiss CZI file", "convert it to OME-TIFF", (".czi",), ((0, b"ZISRAW"),)),
    UnsupportedFormat(
        "a microscope's own format",
        "convert it to OME-TIFF",
        (".nd2", ".lif", ".oib", ".oir", ".vsi", ".ims", ".dm3", ".dm4", ".mrc"),
    ),
    UnsupportedFormat("a DICOM file", "convert it to a 16-bit TIFF", (".dcm", ".dicom"), ((128, b"DICM"),)),
    UnsupportedFormat("an OpenEXR file", "convert it to a float TIFF", (".exr",), ((0, b"v/1\1"),)),
    UnsupportedFormat("a Radiance or PFM file", "convert it to a float TIFF", (".hdr", ".pfm"), ((0, b"#?RADIANCE"),)),
    UnsupportedFormat("a Photoshop file", "flatten it to a TIFF", (".psd", ".psb"), ((0, b"8BPS"),)),
    UnsupportedFormat("an XISF file", "convert it to FITS", (".xisf",), ((0, b"XISF"),)),
    UnsupportedFormat(
        "a rare picture format", "convert it to PNG", (".tga", ".xcf", ".ico", ".pcx", ".jxr", ".qoi", ".pam")
    ),
)
HEAD = 132
"""How many bytes tell every format."""


def unsupported_by_name(path: Path) -> UnsupportedFormat | None:
    return next((each for each in _FOREIGN if path.suffix.lower() in each.suffixes), None)


def unsupported_by_content(head: bytes) -> UnsupportedFormat | None:
    return next((each for each in _FOREIGN if any(head.startswith(mark, at) for at, mark in each.marks)), None)
