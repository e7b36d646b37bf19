"""The paper's Table 1 and the comparison of its section 3.1, with its printed figures beside ours."""

from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor

from tntf_torch import TNTF, LearnedTNTF

from common import BOX, Rows, degrade, psnr, read, search, ssim
from drawings import square_circle

SIGMAS = 0.02, 0.03, 0.04
# For each σ: TV, TGV and TNTF.
TABLE_1 = {
    "Square Circle": [
        "35.40/.980 35.58/.976 38.19/.992",
        "34.51/.969 34.33/.967 36.14/.985",
        "33.66/.962 33.41/.955 35.00/.980",
    ],
    "Cameraman": [
        "26.43/.815 26.27/.811 27.06/.821",
        "25.64/.791 25.58/.788 26.01/.800",
        "25.10/.774 24.94/.770 25.31/.784",
    ],
    "Montage": [
        "28.21/.907 28.84/.910 30.19/.924",
        "26.92/.886 26.93/.884 28.91/.910",
        "25.94/.867 26.17/.875 27.88/.898",
    ],
}
SECTION_3_1 = {"tv": "33.66/.962", "dct": "32.54/.970", "dhf": "", "dhf+dct": "33.14/.980", "tntf": "35.00/.980"}
ZOOMS = {"Square Circle": (100, 150), "Cameraman": (35, 90), "Montage": (150, 150)}


def score(restored: Tensor, clean: Tensor) -> str:
    return f"{psnr(restored, clean):.2f}/{ssim(restored, clean):.3f}".replace("/0.", "/.")


def at_best(solve: Callable[[Tensor, float], Tensor], z: Tensor, clean: Tensor, start: float) -> tuple[Tensor, float]:
    """Search for the weight on the first noise draw, and use it on all."""
    weight = search(lambda weight: psnr(solve(z[:1], weight), clean[:1]), start)
    return solve(z, weight), weight


def baselines(z: Tensor, clean: Tensor, sigma: float) -> dict[str, Tensor]:
    def solver(name: str, *shares: float) -> Callable[[Tensor, float], Tensor]:
        layer = TNTF(BOX, regularizer=name, boundary="circular", iterations=150)
        return lambda z, lam: layer(z, sigma, lam=lam, weights=torch.tensor(shares).view(1, 1, -1, 1, 1))

    isotropic, weight = at_best(solver("tv", 1.0), z, clean, 0.7 * sigma**1.5)
    ratio = max((1.0, 2.0, 4.0), key=lambda ratio: psnr(solver("tgv", 1, ratio)(z[:1], weight), clean[:1]))
    return {
        "TV": isotropic,
        "anisotropic TV": at_best(solver("tv-anisotropic", 1.0), z, clean, 0.8 * weight)[0],
        "TGV": at_best(solver("tgv", 1, ratio), z, clean, weight)[0],
    }


def draw_crops(path: Path, name: str, images: dict[str, Tensor]) -> None:
    figure, axes = plt.subplots(2, len(images), figsize=(1.9 * len(images), 4.1), layout="constrained")
    top, left = ZOOMS[name]
    for (whole, zoomed), (title, image) in zip(axes.T, images.items(), strict=True):
        whole.set_title(title, fontsize=9)
        for axis, pixels in ((whole, image[0, 0]), (zoomed, image[0, 0, top : top + 64, left : left + 64])):
            axis.imshow(pixels, cmap="gray", vmin=0, vmax=1, interpolation="nearest")
            axis.axis("off")
    figure.savefig(path, dpi=110)


def table_1(data: Path, output: Path) -> Rows:
    yield ["picture", "σ", "TV", "anisotropic TV", "TGV", "TNTF.paper", "TNTF", "LearnedTNTF"]
    pictures = {name: read(data / "paper" / f"{name.lower()}.png")[None] for name in ("Cameraman", "Montage")}
    for name, picture in (pictures | {"Square Circle": square_circle()}).items():
        clean = picture.repeat(3, 1, 1, 1)
        for sigma, printed in zip(SIGMAS, TABLE_1[name], strict=True):
            z = torch.cat([degrade(picture, BOX, sigma, seed) for seed in range(3)])
            images = baselines(z, clean, sigma) | {
                "TNTF.paper": TNTF.paper(BOX)(z, sigma),
                "TNTF": TNTF(BOX, boundary="circular")(z, sigma),
                "LearnedTNTF": LearnedTNTF.pretrained(BOX, boundary="circular")(z, sigma),
            }
            theirs = dict(zip(("TV", "TGV", "TNTF.paper"), printed.split(), strict=True))
            cells = [score(image, clean) + (f" ({theirs[m]})" if m in theirs else "") for m, image in images.items()]
            yield [name, sigma, *cells]
            if sigma == 0.03:
                draw_crops(
                    output / f"{name.lower().replace(' ', '-')}.png", name, {"clean": clean, "input": z} | images
                )


def section_3_1(output: Path) -> Rows:
    yield ["regulariser", "best weight", "ours", "printed"]
    clean = square_circle()
    z = degrade(clean, BOX, 0.04)
    images = {"input": z}
    for name, printed in SECTION_3_1.items():

        def solve(z: Tensor, weight: float, name: str = name) -> Tensor:
            if name == "tv":
                return TNTF(BOX, regularizer=name, boundary="circular", lam=weight)(z, 0.04)
            # The DCT weights have no λ, so the σ that sets them is searched instead.
            layer = TNTF.paper(BOX, regularizer=name)
            return layer(z, weight) if name == "dct" else layer(z, 0.04, lam=weight)

        images[name], weight = at_best(solve, z, clean, {"tv": 0.015, "dct": 0.06}.get(name, 3.5e-4))
        yield [name, f"{weight:.2g}", score(images[name], clean), printed]
    draw_crops(output / "regularisers.png", "Square Circle", images)
