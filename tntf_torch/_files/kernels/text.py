"""A matrix from text, as MATLAB, NumPy, a spreadsheet or a person saves it. What could be read two ways is refused."""

import codecs
import csv
import re
import unicodedata
from typing import NamedTuple

import numpy as np

_NUMBER = re.compile(
    r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eEdD][+-]?\d+)?(%|/[1-9]\d*)?|[+-]?(nan|inf|infinity)", re.IGNORECASE
)
# Such as #DIV/0! or #N/A, which would otherwise pass for a comment.
_SPREADSHEET_ERROR = re.compile(r"\s*(#[A-Z][A-Z/0]*[!?]|#N/?[ADV]\b|###+(?=[,;\t]))")
_LIKE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class _Row(NamedTuple):
    line: int
    cells: list[str]


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 3 * data.count(0) > len(data):
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8"  # Any other code page can only affect a title.
    text = unicodedata.normalize("NFKC", data.decode(encoding, errors="replace"))
    if "\0" in text:
        raise ValueError("it is not text, a picture, an NPY file or a MAT file; export a spreadsheet as CSV")
    return re.sub("[\ufeff\u200b\x1a]", "", text).replace("\u2212", "-")


def _lines(text: str) -> list[tuple[int, str]]:
    lines = []
    for number, line in enumerate(text.splitlines(), 1):
        if line.lstrip().startswith(("%", "sep=", "```")):
            continue
        if failed := _SPREADSHEET_ERROR.match(line):
            raise ValueError(f"line {number}, column 1: {failed[0].strip()!r} is not a number")
        lines.append((number, re.sub(r"(^|\s)#(\s.*|$)|^\s*#.*", "", line)))
    if not re.search(r"\[[\s\[]*[+-]?[\d.][^\]]*[\s,;][^\]]*\]", "\n".join(line for _, line in lines)):
        return lines
    # A literal such as  k = [1 2; 3 4]  or  [[1, 2], [3, 4]].
    rows = ((number, row) for number, line in lines for row in re.split(r"[;\]]", re.sub(r".*=|.*\(|[\[)]", " ", line)))
    return [(number, row.replace(",", " ")) for number, row in rows]


def _delimiter(lines: list[str]) -> str | None:
    """From the lines without words, since a title may hold any punctuation. None means white space."""
    body = [line.strip() for line in lines if re.search(r"\d", line)]
    body = [line for line in body if not re.search(r"[^\W\deEdD]", line)] or body
    for mark in (";", "\t", "|"):
        if any(mark in line.rstrip(";") for line in body):
            return mark
    spaced = any(re.search(r"\d\"? +\"?[+-]?\d", line) for line in body)
    return "," if not spaced and any("," in line for line in body) else None


def _split(line: str, delimiter: str | None) -> list[str]:
    cells = (
        line.split() if delimiter is None else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    )
    return [cell.strip().rstrip(";").strip("\"'") for cell in cells]


def _without_title(rows: list[_Row]) -> list[_Row]:
    width = sum(map(bool, rows[-1].cells))
    for index, row in enumerate(rows):
        numbers, filled = sum(bool(_NUMBER.fullmatch(cell)) for cell in row.cells), [c for c in row.cells if c]
        has_word = any(re.search(r"[^\W\d]{2}", cell) and not _NUMBER.fullmatch(cell) for cell in filled)
        # A row of numbers with a slip in it is not a title.
        is_title = numbers == 0 or (has_word and 2 * numbers <= len(filled) and len(filled) != width)
        if not is_title:
            return rows[index:]
    raise ValueError("it holds no numbers")


def _check_empty_columns(rows: list[_Row], is_filled: list[bool], labels: int) -> None:
    """A margin, a last delimiter or even spacing is harmless. A column whose values were deleted is not."""
    filled = [index for index, has_values in enumerate(is_filled) if has_values]
    is_square, steps = len(filled) == len(rows), set(np.diff(filled))
    inner = [index for index in range(filled[0], filled[-1]) if not is_filled[index]]
    suspects = inner if not is_square and (len(steps) > 1 or len(filled) < 3) else []
    # Nearly all kernels are square, or have odd sides. At the edge, only that tells a lost column from a margin.
    if len(filled) + 1 == len(rows) > 2 or (len(filled) % 2 == 0 and len(rows) % 2 == 1):
        suspects = suspects or [index for index in (filled[0] - 1, filled[-1] + 1) if labels <= index < len(is_filled)]
    if suspects:
        raise ValueError(f"column {suspects[0] + 1} is empty on every line; fill it with zeros, or remove it")


def _without_labels(rows: list[_Row]) -> list[_Row]:
    """Drop the margins, a column of names, and the row and column numbers that pandas writes."""
    width = max(len(row.cells) for row in rows)
    columns = [list(column) for column in zip(*(r.cells + [""] * (width - len(r.cells)) for r in rows), strict=True)]
    places = [index for index, column in enumerate(columns) if any(column)]
    first, heads = columns[places[0]], [columns[index][0] for index in places]
    counting = [["", *map(str, range(length - 1))] for length in (len(rows), len(places))]
    if len(rows) > 1 and first == counting[0] and heads == counting[1]:
        rows, columns = rows[1:], [column[1:] for column in columns[places[0] + 1 :]]
    elif (
        len(rows) > 1 and len(places) > 1 and all(cell[:1].isalpha() and not _NUMBER.fullmatch(cell) for cell in first)
    ):
        columns = columns[places[0] + 1 :]
    _check_empty_columns(
        rows, [False] * (width - len(columns)) + [any(column) for column in columns], width - len(columns)
    )
    columns = [column for column in columns if any(column)]
    return [_Row(row.line, list(cells)) for row, cells in zip(rows, zip(*columns, strict=True), strict=True)]


def _check_unambiguous(rows: list[_Row], delimiter: str | None) -> None:
    cells = [(row.line, cell) for row in rows for cell in row.cells]
    commas, points = ([(line, cell) for line, cell in cells if mark in cell] for mark in ",.")
    if commas and points:
        raise ValueError(f"line {commas[0][0]} has a decimal comma and line {points[0][0]} a point; use one of them")
    marked = commas or (points if delimiter == ";" else [])
    if marked and len(marked) < len(cells) and all(_LIKE_THOUSANDS.fullmatch(cell) for _, cell in marked):
        line, cell = marked[0]
        raise ValueError(f"line {line}: {cell!r} could be thousands or a decimal; save it without digit grouping")
    first = rows[0]
    if delimiter == "," and len(first.cells) == 2 and not points and not commas:
        for line, (whole, rest) in rows:
            if whole == "0" and len(rest) > 1:
                raise ValueError(f"line {line}: '0,{rest}' could be one number or two; use decimal points, or spaces")
    numbered = any(first.cells == [str(start + n) for n in range(len(first.cells))] for start in (0, 1))
    if numbered and len(first.cells) > 1 and (commas or points):
        raise ValueError(f"line {first.line} could be column numbers or data; remove it, or write its values as 1.0")


def _value(line: int, column: int, cell: str) -> float:
    if not cell:
        raise ValueError(f"line {line} has no value in column {column}; every row must have the same length")
    if not _NUMBER.fullmatch(cell):
        raise ValueError(f"line {line}, column {column}: {cell[:40]!r} is not a number")
    number, _, divisor = cell.lower().replace("%", "/100").partition("/")
    return float(number.replace(",", ".").replace("d", "e")) / float(divisor or 1)


def parse_matrix(data: bytes) -> np.ndarray:
    lines = _lines(_decode(data))
    delimiter = _delimiter([line for _, line in lines])
    try:
        rows = [row for number, line in lines if any((row := _Row(number, _split(line, delimiter))).cells)]
    except csv.Error as error:
        raise ValueError(f"it is not a table of numbers: {error}") from error
    if not rows:
        raise ValueError("it holds no numbers")
    rows = _without_labels(_without_title(rows))
    matrix = np.array([[_value(row.line, column, cell) for column, cell in enumerate(row.cells, 1)] for row in rows])
    _check_unambiguous(rows, delimiter)
    return matrix
