"""The reduced copies that a viewer shows first, which must not go on showing the old picture."""

import numpy as np
import torch
import torch.nn.functional as F

from ...picture import Page, Picture


def _shrink_plane(plane: np.ndarray, size: tuple[int, ...]) -> np.ndarray:
    return F.adaptive_avg_pool2d(torch.from_numpy(plane.astype(np.float64))[None], (size[0], size[1]))[0].numpy()


def _is_reduction(overview: Page, page: Page) -> bool:
    (height, width, channels), (full_height, full_width, full_channels) = overview.pixels.shape, page.pixels.shape
    has_same_shape = abs(height * full_width - width * full_height) <= full_height + full_width
    return has_same_shape and (channels, overview.pixels.dtype) == (full_channels, page.pixels.dtype)


def _rebuild(overview: Page, page: Page) -> None:
    """Each value is the mean of the measurements that it covers. Where there are none it stays as it was."""
    colours, size = len(page.planes()), overview.pixels.shape
    invalid = np.broadcast_to(False if page.invalid is None else page.invalid, (*page.pixels.shape[:2], colours))
    for channel in range(colours):
        plane = page.pixels[..., channel]
        valid = np.isfinite(plane) & ~invalid[..., channel]
        share = _shrink_plane(valid, size)
        mean = _shrink_plane(np.where(valid, plane, 0), size) / np.maximum(share, 1e-12)
        mean = mean if plane.dtype.kind == "f" else mean.round()
        np.copyto(overview.pixels[..., channel], mean, "unsafe", where=(share > 0) & (mean != page.no_data))


def rebuild_overviews(picture: Picture) -> None:
    """Each from the last picture before it, or from the first if there is none."""
    source = picture.main_pages()[0]
    for page in picture.pages:
        if page.role == "picture":
            source = page
        elif page.role == "overview" and _is_reduction(page, source):
            _rebuild(page, source)
        elif page.role == "overview":
            picture.lost.append("a thumbnail's likeness to the result, since it is copied as it was")
