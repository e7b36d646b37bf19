"""OME-Zarr images, versions 0.4 and 0.5, which are read and written a tile at a time."""

import shutil
from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np

from ..._physics.kernels.optics import Spacing
from ..picture import optional_library
from .stacks import MICROMETRES

_MARKS = "zarr.json", ".zattrs", ".zgroup"
# Among the attributes of an unfinished output: what it is being made from.
_SETTINGS = "tntf_settings"


def is_zarr(path: Path) -> bool:
    return any((path / mark).is_file() for mark in _MARKS)


def _library() -> Any:
    return optional_library("zarr", "zarr", "OME-Zarr")


def _find_multiscales(attributes: dict[str, Any]) -> list[dict[str, Any]]:
    return attributes.get("ome", attributes)["multiscales"]


class ZarrImage:
    """The finest level of an image whose axes end in z, y and x."""

    def __init__(self, path: Path) -> None:
        try:
            self.group = _library().open_group(path, mode="r")
            scales = _find_multiscales(self.group.attrs.asdict())[0]
            self.level, self.axes = scales["datasets"][0], scales["axes"]
            self.array, self.names = self.group[self.level["path"]], [axis["name"].lower() for axis in self.axes]
            steps = [*self.level["coordinateTransformations"], *scales.get("coordinateTransformations", [])]
            self._scale = np.prod([step["scale"] for step in steps if step["type"] == "scale"], 0)
        except (KeyError, IndexError, TypeError) as error:
            raise ValueError(
                f"{path} is not an OME-Zarr image of version 0.4 or 0.5; of a plate, give one field"
            ) from error
        if (
            self.names[-3:] != ["z", "y", "x"]
            or self.array.ndim != len(self.names)
            or self.array.dtype.kind not in "iuf"
        ):
            raise ValueError(f"{path} must hold numbers whose axes end in z, y and x; got {', '.join(self.names)}")
        others = len(list(self.group.keys())) - len(scales["datasets"])
        self.lost = ["the lower resolutions"] * (len(scales["datasets"]) > 1) + ["labels and tables"] * (others > 0)

    @property
    def spacing(self) -> Spacing | None:
        z, y, x = (
            size * MICROMETRES.get(axis.get("unit"), 0)
            for size, axis in zip(self._scale[-3:].tolist(), self.axes[-3:], strict=True)
        )
        return (z, y, x) if z and y and x else None

    def list_volumes(self) -> Iterator[tuple[tuple[int, ...], tuple[int, int]]]:
        """Each one's index, and which of how many channels it is."""
        axis = self.names.index("c") if "c" in self.names else None
        for index in np.ndindex(self.array.shape[:-3]):
            yield index, (0, 1) if axis is None else (index[axis], self.array.shape[axis])


class ZarrOutput:
    """It has one chunk for each tile, and another name until it is whole. A tile is done once its chunk is there."""

    def __init__(self, path: Path, source: ZarrImage) -> None:
        self.path, self.source, self.partial = path, source, path.with_name(path.name + ".partial")

    def start(self, dtype: np.dtype, tile_shape: tuple[int, ...], settings: str, *, overwrite: bool) -> None:
        """Makes the store, unless a run with the same `settings` has begun it."""
        library, source = _library(), self.source
        if self.partial.exists():
            if is_zarr(self.partial) and library.open_group(self.partial, mode="r").attrs.get(_SETTINGS) == settings:
                return
            if not (overwrite and is_zarr(self.partial)):
                raise ValueError(f"{self.partial} is from a run with other settings; --overwrite starts anew")
            shutil.rmtree(self.partial)
        version, attributes = source.group.metadata.zarr_format, deepcopy(source.group.attrs.asdict())
        _find_multiscales(attributes)[:] = [_find_multiscales(attributes)[0] | {"datasets": [source.level]}]
        group = library.create_group(self.partial, zarr_format=version, attributes=attributes)
        naming = (
            {"dimension_names": source.array.metadata.dimension_names}
            if version > 2
            else {"chunk_key_encoding": {"name": "v2", "separator": "/"}}
        )
        chunks = (1,) * (source.array.ndim - 3) + tile_shape
        group.create_array(source.level["path"], shape=source.array.shape, dtype=dtype, chunks=chunks, **naming)
        group.attrs[_SETTINGS] = settings

    def open(self) -> None:
        # A chunk's file marks its tile as done, so empty ones are written too. An array reads this as it opens.
        with _library().config.set({"array.write_empty_chunks": True}):
            self.array = _library().open_group(self.partial, mode="r+")[self.source.level["path"]]

    def has(self, corner: tuple[int, ...]) -> bool:
        """Whether the tile that starts at this index is done. zarr gives a chunk its name once it is whole."""
        chunk = tuple(start // size for start, size in zip(corner, self.array.chunks, strict=True))
        return (self.partial / self.array.path / self.array.metadata.encode_chunk_key(chunk)).is_file()

    def finish(self) -> None:
        del _library().open_group(self.partial, mode="r+").attrs[_SETTINGS]
        if self.path.exists():
            shutil.rmtree(self.path)
        self.partial.rename(self.path)
