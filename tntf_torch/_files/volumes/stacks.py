"""Which pages of a file make each of its volumes, and what its metadata says of the microscope."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import tifffile

from ..._physics.kernels.optics import Microscope, Spacing
from ..formats.npy import take_channels_from
from ..picture import Page, Picture
from ..registry import SUFFIXES, suffix_of

MICROMETRES = {"nm": 1e-3, "nanometer": 1e-3, "mm": 1e3, "millimeter": 1e3} | dict.fromkeys(
    ("µm", "μm", "um", "\\u00B5m", "micron", "microns", "micrometer"), 1.0
)
# tifffile's letters for an axis that the file does not name.
_UNNAMED = "QI"


class Stack(NamedTuple):
    """One time point of one channel."""

    pages: list[Page]
    """In the order of z."""
    sample: int | None
    """Which channel of each page. None is for one page whose channels are the planes."""
    label: str = ""
    channel: tuple[int, int] = (0, 1)
    """Which of how many."""
    spacing: Spacing | None = None
    optics: Microscope = Microscope()

    def planes(self) -> list[np.ndarray]:
        """Views, which can be written to."""
        return (
            list(self.pages[0].planes()) if self.sample is None else [page.planes()[self.sample] for page in self.pages]
        )

    def masks(self) -> list[np.ndarray | None]:
        if self.sample is None:
            return [None] * len(self.pages[0].planes())
        return [None if (mask := page.mask()) is None else mask[self.sample % len(mask)] for page in self.pages]


def _read_length(element: Any, name: str, usual_unit: str) -> float | None:
    """In micrometres."""
    factor = MICROMETRES.get(element.get(f"{name}Unit", usual_unit))
    return float(element.get(name)) * factor if factor and element.get(name) else None


def _read_number(parent: Any, path: str, name: str) -> float | None:
    values = {element.get(name) for element in parent.iterfind(path)} - {None}
    return float(values.pop()) if len(values) == 1 else None


def _read_ome(described: str, series: int) -> tuple[Spacing | None, list[Microscope]]:
    root = ElementTree.fromstring(described)
    image = root.findall("{*}Image")[series]
    pixels, settings = image.findall("{*}Pixels")[0], image.find("{*}ObjectiveSettings")
    z, y, x = (_read_length(pixels, f"PhysicalSize{axis}", "µm") for axis in "ZYX")
    objectives = [
        each for each in root.iterfind(".//{*}Objective") if settings is None or each.get("ID") == settings.get("ID")
    ]
    na = float(objectives[0].get("LensNA", 0)) if len(objectives) == 1 else None
    index, optics = _read_number(image, "{*}ObjectiveSettings", "RefractiveIndex"), []
    for channel in pixels.iterfind("{*}Channel"):
        lengths = (_read_length(channel, f"{kind}Wavelength", "nm") for kind in ("Emission", "Excitation"))
        optics.append(Microscope(na or None, index, *(length and 1000 * length for length in lengths)))
    return (z, y, x) if z and y and x else None, optics


def _read_imagej(file: tifffile.TiffFile) -> Spacing | None:
    described, (across, down) = file.imagej_metadata or {}, file.pages.first.resolution
    unit = MICROMETRES.get(described.get("unit", ""))
    z_unit = MICROMETRES.get(described.get("zunit", ""), unit)
    # ImageJ leaves out a spacing of 1, but so it does if nobody has set one.
    is_known = unit and z_unit and described.get("spacing") and across and down
    return (abs(described["spacing"]) * z_unit, unit / down, unit / across) if is_known else None  # type: ignore[operator]


def _list_series(file: tifffile.TiffFile, number: int, pages: list[Page]) -> Iterator[Stack]:
    series = file.series[number]
    sizes = {axis: size for axis, size in zip(series.axes, series.shape, strict=True) if axis not in "YXS"}
    depth = "Z" if "Z" in sizes else next((axis for axis in reversed(sizes) if axis in _UNNAMED), None)
    if depth is None:
        raise ValueError(
            f"its axes are {series.axes}, with no z; if they are mislabelled, set its properties and save it again"
        )
    spacing, optics = _read_ome(file.ome_metadata or "", number) if file.is_ome else (_read_imagej(file), [])
    others = [axis for axis in sizes if axis != depth]
    places = np.moveaxis(np.arange(len(pages)).reshape(list(sizes.values())), list(sizes).index(depth), -1)
    for index in np.ndindex(places.shape[:-1]):
        own, where = [pages[place] for place in places[index]], dict(zip(others, index, strict=True))
        samples = len(own[0].planes())
        for sample in range(samples):
            channel = where.get("C", 0) * samples + sample, sizes.get("C", 1) * samples
            named = {"series": number} if len(file.series) > 1 else {}
            named |= {axis.lower(): n for axis, n in where.items()} | ({"sample": sample} if samples > 1 else {})
            label = ", ".join(f"{axis} {n}" for axis, n in named.items())
            yield Stack(
                own, sample, label, channel, spacing, optics[channel[0]] if len(optics) == channel[1] else Microscope()
            )


def _list_tiff_stacks(path: Path, pages: list[Page]) -> list[Stack]:
    with tifffile.TiffFile(path, _multifile=False) as file:
        counts = [series.size // series.keyframe.size for series in file.series]
        if sum(counts) != len(pages):
            raise ValueError(
                f"its metadata describes {sum(counts)} planes, and it holds {len(pages)}; save it as one file"
            )
        if set(counts) == {1} and len(counts) > 1:  # Its planes were written one by one.
            return _list_plain_stacks(pages)
        stacks = list[Stack]()
        for number, (series, start) in enumerate(zip(file.series, np.cumsum([0, *counts]), strict=False)):
            # OME's planes may lie in the file in any order.
            order = [page.offset for page in series if page] if file.is_ome else range(counts[number])
            stacks += _list_series(file, number, [pages[start + rank] for rank in np.argsort(np.argsort(order))])
    return stacks


def _list_plain_stacks(pages: list[Page]) -> list[Stack]:
    if len({(page.pixels.shape, page.pixels.dtype) for page in pages}) > 1:
        raise ValueError("its pages differ in size or type, so they are no volume")
    count = len(pages[0].planes())
    return [Stack(pages, sample, f"sample {sample}" * (count > 1), (sample, count)) for sample in range(count)]


def list_stacks(path: Path, picture: Picture) -> list[Stack]:
    """`picture` is what was read from `path`, whose format it may no longer have."""
    pages, source_format = picture.main_pages(), SUFFIXES.get(suffix_of(path))
    if source_format == "NPY" and picture.layout.get("rank") == 3:
        take_channels_from(picture, 0)
        return [Stack(pages, None)]
    if len(pages) == 1:
        raise ValueError("it has one plane, so it is no volume; leave out --dims 3")
    return _list_tiff_stacks(path, pages) if source_format == "TIFF" else _list_plain_stacks(pages)
