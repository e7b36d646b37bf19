"""What a run over files says at its end."""

from collections import defaultdict
from collections.abc import Sequence

from .._files.batch.processing import FileOutcome
from .._files.batch.tasks import Listing
from .console import say

_MOST_NAMES = 3


def _some(names: Sequence[str]) -> str:
    more = len(names) - _MOST_NAMES
    return ", ".join(sorted(names)[:_MOST_NAMES]) + f" and {more} more" * (more > 0)


def say_summary(
    listing: Listing, outcomes: Sequence[FileOutcome], verb: str, *, skipped: int, left: int, end: str
) -> None:
    """`left` files were not reached, and `end` closes the line of counts."""
    losers = defaultdict(list)
    for task, _, lost, _ in outcomes:
        for name in lost:
            losers[name].append(str(task.source))
    for name, files in losers.items():
        say(f"warning: not kept: {name} ({_some(files)})", error=True)
    for kind, files in listing.unsupported.items():
        say(f"passed over: {_some(files)}: {kind.refusal}")
    failures = sorted(f"{task.source}: {failure}" for task, failure, *_ in outcomes if failure)
    for failure in failures:
        say(f"failed: {failure}{' (see --max-pixels)' if 'pixels, and the limit' in failure else ''}", error=True)

    counts = [f"{len(outcomes) - len(failures)} {verb}", f"{skipped} skipped", f"{len(failures)} failed"]
    rarer = {
        "not pictures": listing.others,
        "in formats that are not restored": sum(map(len, listing.unsupported.values())),
        "not reached": left,
    }
    say(", ".join(counts + [f"{count} {label}" for label, count in rarer.items() if count]) + end)
    if skipped:
        say("Skipped outputs exist already, and are as they were; --overwrite applies new settings to them.")
    if left:
        say("The run was interrupted; the same command goes on from here.")
