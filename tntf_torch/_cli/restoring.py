"""`tntf restore`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._containers import as_tensor
from .._estimation.noise_model import NoiseModel
from .._files.batch import Loaded, Work, cause
from .._files.formats import read_picture
from .._pipeline.jobs import Findings
from .._pipeline.preparation import prepare
from .._pipeline.restorer import Restorer
from .._pipeline.settings import Noise, check_noise
from .._ranks import joined
from .console import refusing_bad_input, say
from .folders import Run, configure_readers, pages_of, share_files


class Knowledge(NamedTuple):
    """What the user has said about the pictures, as it was typed."""

    sigma: float | None
    noise: str
    mask: Path | None


def _first_page(flag: str, path: Path, limit: int) -> np.ndarray:
    try:
        return next(pages_of(read_picture(path, limit)))[0].planes()
    except Exception as error:  # Each library has its own errors for a damaged file.
        raise ValueError(f"{flag} {path}: {cause(error)}") from error


def _noise(knowledge: Knowledge, limit: int) -> Noise:
    noise: Any = knowledge.noise
    if noise not in ("auto", "white"):
        if not Path(noise).is_file():
            raise ValueError(f"--noise must be auto, white or a picture file, and a level goes in --sigma; got {noise}")
        noise = NoiseModel.fit(as_tensor(_first_page("--noise", Path(noise), limit)))
    check_noise(noise, knowledge.sigma)
    return noise


def _tell(name: str, findings: Findings, verbose: bool) -> None:
    for note in findings.notes if verbose else ():
        say(f"{name}: {note}")
    for doubt in findings.doubts:
        say(f"warning: {name}: {doubt}", error=True)


def restore_files(run: Run, knowledge: Knowledge, device: str | None, options: dict[str, Any], verbose: bool) -> None:
    configure_readers()
    with refusing_bad_input(), joined(device) as ranks:
        kernel, restorer = run.loaded_kernel(), Restorer(ranks.device, data_range=run.data_range, **options)
        noise, mask = _noise(knowledge, run.max_pixels), None
        if knowledge.mask is not None:
            mask = _first_page("--mask", knowledge.mask, run.max_pixels).any(0, keepdims=True)
        known: dict[str, Any] = {"kernel": kernel, "sigma": knowledge.sigma, "noise": noise, "mask": mask}

        def make_work(advance: Callable[[float], None]) -> Work:
            def work(group: Sequence[Loaded]) -> None:
                names, pages, prepared = [], [], []
                for task, picture in group:
                    for number, (page, nominal) in enumerate(pages_of(picture), 1):
                        names.append(f"{task.source}" + f", page {number}" * (len(picture.pages) > 1))
                        pages.append(page)
                        prepared.append(prepare(page.planes(), restorer.settings, nominal=nominal, **known))
                total = sum(each.size for each in prepared)
                restorer.advance = lambda values: advance(len(group) * values / total)
                for name, page, each, result in zip(names, pages, prepared, restorer.run(prepared), strict=True):
                    page.planes()[:] = result if page.nominal is None else result.clip(0, int(page.nominal))
                    _tell(name, each.findings, verbose)

            return work

        share_files(run, ranks, "restored", make_work)
