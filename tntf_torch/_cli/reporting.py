"""`--report`: what goes into the page."""

import os
from collections.abc import Sequence
from itertools import count
from pathlib import Path

import numpy as np

from .._files.batch.processing import FileOutcome, describe_error
from .._files.batch.tasks import Listing, Task, check_targets, check_writable
from .._files.picture import Page
from .._files.volumes.stacks import Stack
from .._physics.models import ForwardModel, VaryingBlur
from .._pipeline.jobs import Findings
from .._pipeline.restorer import RestoredPicture
from .._report.page import Entry, is_report, read_entries, write_page
from .._report.previews import Sizes, comparisons, error_picture, kernel_picture, projections
from .console import say, visible

# However many files there are, this many with warnings on each rank get pictures of the full size.
_FULL_SIZE_WARNINGS = 50
_MOST_WARNINGS = 20


def check_report(path: Path, tasks: Sequence[Task], protected: Sequence[Path], overwrite: bool) -> None:
    """Refuses, before any work, a place where the report would be lost or would replace something else."""
    if path.suffix.lower() not in (".html", ".htm") or (path.exists() and not path.is_file()):
        raise ValueError(f"--report must be a file name that ends in .html; got {path}")
    if path.exists() and not overwrite and not is_report(path):
        raise ValueError(f"{path} exists, and is not a report; --overwrite replaces it")
    own = Task(path.parent, path, path.name)
    check_targets([own], [*protected, *(task.source for task in tasks)])
    check_writable([own])


def _limit_warnings(warnings: list[str]) -> list[str]:
    more = len(warnings) - _MOST_WARNINGS
    return warnings[:_MOST_WARNINGS] + [f"and {more} more"] * (more > 0)


class Describer:
    """Makes the entry of each file that is restored, from any thread."""

    def __init__(self, files: int, model: ForwardModel | None) -> None:
        self._sizes, self._model, self._warned = Sizes.for_files(files), model, count()

    def entry(self, pages: Sequence[Page], results: Sequence[RestoredPicture]) -> Entry:
        """The pages still hold the input. The first with a warning is shown, or else the first."""
        shown = next((index for index, result in enumerate(results) if result.findings.warnings), 0)
        page, (pixels, findings, error_map, _) = pages[shown], results[shown]
        warnings = [
            f"page {number}: " * (len(pages) > 1) + visible(str(warning))
            for number, result in enumerate(results, 1)
            for warning in result.findings.warnings
        ]
        form = f"{pixels.shape[2]}×{pixels.shape[1]} pixels, {len(pixels)} × {page.pixels.dtype.name}"
        entry: Entry = {
            "warnings": _limit_warnings(warnings),
            "notes": [f"page {shown + 1} of {len(pages)}: " * (len(pages) > 1) + form, *findings.notes],
        }
        sizes = Sizes.for_files(1) if warnings and next(self._warned) < _FULL_SIZE_WARNINGS else self._sizes
        model = findings.model or self._model
        try:
            entry["comparisons"] = comparisons(page, pixels.numpy(), sizes)
            if model is not None and model.kernel is not None and model.kernel.numel() > 1:
                kernels = model.field if isinstance(model, VaryingBlur) else model.kernel.mean((0, 1), keepdim=True)
                entry["kernel"] = kernel_picture(kernels.numpy())
            if error_map is not None:
                entry["error"] = error_picture(error_map.numpy(), sizes)
        except (MemoryError, OSError, ValueError) as error:  # The result is worth more than its preview.
            entry["notes"].append(f"no preview: {visible(describe_error(error))}")
        return entry


def describe_volume(stacks: Sequence[Stack], results: Sequence[np.ndarray], findings: Sequence[Findings]) -> Entry:
    """The stacks still hold the input. The first with a warning is shown, or else the first."""
    shown = next((index for index, own in enumerate(findings) if own.warnings), 0)
    stack, result = stacks[shown], results[shown]
    warnings = [
        visible(str(each.about(one.label))) for one, own in zip(stacks, findings, strict=True) for each in own.warnings
    ]
    form = (
        f"{stack.label}: " * bool(stack.label)
        + "×".join(map(str, result.shape[::-1]))
        + f" voxels, {result.dtype.name}"
    )
    stretch = 1 if stack.spacing is None else stack.spacing[0] / stack.spacing[2]
    return {
        "warnings": _limit_warnings(warnings),
        "notes": [form, *findings[shown].notes],
        "comparisons": projections(stack.planes(), result, stretch, Sizes.for_files(1)),
    }


def _entry_of(outcome: FileOutcome) -> Entry:
    name = visible(outcome.task.name)
    if outcome.failure:
        return {"name": name, "state": "failed", "warnings": [visible(outcome.failure)]}
    entry = {"name": name, "state": "doubtful" if outcome.details["warnings"] else "restored", **outcome.details}
    return entry | {"notes": entry["notes"] + [f"not kept: {visible(lost)}" for lost in outcome.lost]}


def _access(path: Path) -> int:
    return os.stat(path).st_mode & 0o044


def write_report(path: Path, listing: Listing, outcomes: Sequence[FileOutcome], remarks: Sequence[str]) -> bool:
    """Whether it could be written. A file that was skipped keeps the entry that an earlier run gave it."""
    try:
        earlier = {
            entry["name"]: entry for entry in read_entries(path) if entry.get("state") in ("doubtful", "restored")
        }
        done, entries = {outcome.task for outcome in outcomes}, [_entry_of(outcome) for outcome in outcomes]
        for task in listing.tasks:
            if task not in done:
                name, has_output = visible(task.name), os.path.isfile(task.target)
                why = "its output was there already" if has_output else "the run was interrupted before it"
                entries.append((has_output and earlier.get(name)) or {"name": name, "state": "skipped", "notes": [why]})
        passed_over = [
            f"Passed over {len(files):,}, such as {files[0]}: {kind.refusal}"
            for kind, files in listing.unsupported.items()
        ]
        most_private = min(
            (task.source for task in listing.tasks if os.path.isfile(task.source)), key=_access, default=None
        )
        write_page(path, entries, [visible(remark) for remark in (*remarks, *passed_over)], most_private)
    except OSError as error:
        say(f"failed: cannot write the report {path}: {describe_error(error)}", error=True)
        return False
    say(f"Report: {path}")
    return True
