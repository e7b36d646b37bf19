"""The page holds one line of JSON for each file. Its script makes elements only for those in view, and only as text."""

import base64
import hashlib
import html
import json
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from .._atomic import atomic_write

Entry = dict[str, Any]
"""Has a `name` and a `state`, and may have `warnings`, `notes`, `comparisons`, an `error` and a `kernel`."""
STATES = ("failed", "doubtful", "restored", "skipped")

_FIRST_LINE = "<!doctype html><!-- tntf-torch report, format 1 -->\n"
_ENTRY_START, _ENTRY_END = '<script type="application/json" ', "</script>\n"
# As many as the script shows at once. It starts when they have arrived, while the rest is still being read.
_FIRST_ENTRIES = 20


def is_report(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_FIRST_LINE)) == _FIRST_LINE.encode()


def read_entries(path: Path) -> list[Entry]:
    """A file that is not a report has none, and a damaged line is passed over."""
    if not path.is_file() or not is_report(path):
        return []
    entries = []
    with path.open(encoding="utf-8", errors="replace") as file:
        for line in file:
            if line.startswith(_ENTRY_START):
                with suppress(ValueError):
                    entries.append(json.loads(line[line.index(">") + 1 :].removesuffix(_ENTRY_END)))
    return entries


def _line(entry: Entry) -> str:
    data = json.dumps(entry).replace("<", "\\u003c")  # Nothing in it can then end the element.
    state, name = html.escape(entry["state"]), html.escape(entry["name"])
    return f'{_ENTRY_START}data-state="{state}" data-name="{name}">{data}{_ENTRY_END}'


def _head(script: str, counts: Counter[str], remarks: Sequence[str]) -> str:
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    present = [state for state in STATES if counts[state]]
    options = "".join(f"<option>{state}</option>" for state in present)
    return f"""{_FIRST_LINE}<html lang="en"><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>tntf report</title><style>{Path(__file__).with_name("style.css").read_text("utf-8")}</style>
<header><h1>{", ".join(f"{counts[state]:,} {state}" for state in present) or "Nothing was done"}</h1>
{"".join(f"<p>{html.escape(remark)}</p>" for remark in remarks)}
<p>In each picture the input is on the left and the result on the right. Drag the line between them.</p>
<noscript><p>The files are shown by a script, which is switched off.</p></noscript></header>
<nav><input id="search" type="search" placeholder="Find a file" aria-label="Find a file">
<select id="state" aria-label="Show"><option value="">all</option>{options}</select>
<button id="previous">Previous</button><span id="place" role="status"></span><button id="next">Next</button></nav>
<main></main>
"""


def write_page(path: Path, entries: Iterable[Entry], remarks: Sequence[str], source: Path | None) -> None:
    """Failures come first, and then files with warnings. The page is no more open to others than `source`."""
    ordered = sorted(entries, key=lambda entry: (STATES.index(entry["state"]), entry["name"]))
    script = Path(__file__).with_name("viewer.js").read_text("utf-8")
    with atomic_write(path, source) as file:
        file.write(_head(script, Counter(entry["state"] for entry in ordered), remarks).encode())
        file.writelines(_line(entry).encode() for entry in ordered[:_FIRST_ENTRIES])
        file.write(f"<script>{script}</script>\n".encode())
        file.writelines(_line(entry).encode() for entry in ordered[_FIRST_ENTRIES:])
