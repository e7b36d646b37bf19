"""What the formats that go through Pillow share."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, UnidentifiedImageError

from .._containers import continuous_tone
from .memory import check_memory
from .picture import ORIENTATION_TAG, Page, Picture, UnreadableError, check_size, squeeze_channel

LOSSY_QUALITY = 95


def open_image(path: Path, kind: str) -> Image.Image:
    try:
        return Image.open(path, formats=(kind,))
    except UnidentifiedImageError:
        raise UnreadableError(f"its {kind} header is damaged") from None


def _page(image: Image.Image) -> Page:
    image.load()
    plain = image if image.mode == "1" and not image.has_transparency_data else continuous_tone(image)
    pixels = np.atleast_3d(np.array(plain))
    # Pillow's booleans hold 255, which NumPy's arithmetic does not expect.
    pixels = pixels.view(np.uint8) > 0 if pixels.dtype == bool else pixels
    layout = {"mode": plain.mode, "duration": image.info.get("duration", 0)}
    return Page(pixels, int(plain.mode in ("LA", "RGBA")), layout=layout)


def picture_of(image: Image.Image, kind: str, limit: int, *, frames: int | None = None, bits: int = 8) -> Picture:
    """With all its frames, unless `frames` gives their number."""
    frames = frames or getattr(image, "n_frames", 1)
    check_size(image.width * image.height * frames, limit, frames)
    check_memory((image.width * image.height * frames * len(image.getbands()), bits))
    pages, info = [], image.info.copy()
    for frame in range(frames):
        image.seek(frame)
        pages.append(_page(image))
        info = image.info | info
    for page in pages:
        page.orientation = image.getexif().get(ORIENTATION_TAG, 1)
    layout: dict[str, Any] = {name: info[name] for name in ("progressive", "comment", "loop") if name in info}
    picture = Picture(kind, pages, info.get("icc_profile"), info.get("dpi"), info.get("exif"), info.get("xmp"))
    picture.layout, picture.extras = layout, ["the comment"] * ("comment" in layout)
    return picture


def image_of(page: Page) -> Image.Image:
    pixels = squeeze_channel(page)
    if page.is_cmyk:
        return Image.frombytes("CMYK", pixels.shape[1::-1], pixels.tobytes())
    return Image.fromarray(pixels)


def metadata_of(picture: Picture) -> dict[str, Any]:
    return {name: value for name in ("icc_profile", "dpi", "exif", "xmp") if (value := getattr(picture, name))}


def animation_of(picture: Picture, images: list[Image.Image]) -> dict[str, Any]:
    if len(images) == 1:
        return {}
    return {"save_all": True, "append_images": images[1:], "duration": [p.layout["duration"] for p in picture.pages]}
