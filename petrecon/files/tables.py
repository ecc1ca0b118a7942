"""Delimited text as people and spreadsheets save it: any usual separator, decimal mark, title or blank row."""

import csv
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from petrecon.errors import InputError
from petrecon.files.names import PathLike
from petrecon.files.text import read_text

MAX_CELL_LENGTH = 2000
_MISSING = {"", ".", "-", "n/a", "na", "nan", "#n/a", "null", "none"}
_NUMBER = re.compile(r"[-+]?(\d[\d.,' ]*|[.,]\d+)([eE][-+]?\d+)?%?")
_UNIT = re.compile(r"[\[(].*[\])]|-?|s|sec|seconds|min|minutes|h|%|unitless|\S*/(ml|cc|ccm|cm3|min|1)", re.IGNORECASE)
_COMMENT = re.compile(r'[" \t]*#(?!N/A|NAME\?|[A-Z/0]+!)')  # a spreadsheet's #VALUE! is a cell, not a comment
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}({re.escape(mark)}\d{{3}})+") for mark in ".,"}


def _tidy(cell: str) -> str:
    cell = re.sub(r"^'(?=\s*[-+=@])", "", cell.strip())  # the apostrophe that keeps a spreadsheet from running text
    return cell.replace("\u2212", "-").replace("\u202f", " ").replace("\u2019", "'")


def is_number(cell: str) -> bool:
    return len(cell) < 64 and bool(_NUMBER.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


@dataclass(frozen=True)
class Table:
    """`rows` start at the first line of numbers. `titles` are the lines above it; the last is usually a header."""

    titles: list[list[str]]
    rows: list[list[str]]
    line_numbers: list[int]
    decimal_mark: str | None
    comments: list[str]

    @property
    def n_columns(self) -> int:
        return max(map(len, self.rows))

    @property
    def header(self) -> list[str] | None:
        """The column names: the last title line with enough cells, joined with a line of units under it."""
        usual = Counter(map(len, self.rows)).most_common(1)[0][0]
        wide = [title for title in self.titles if len(title) >= max(usual, 2)]
        last = self.titles[-1] if self.titles else []
        above = [title for title in wide if title is not last]
        if above and all(_UNIT.fullmatch(cell) for cell in last):
            units = [cell.strip("[]()-") for cell in last] + [""] * len(above[-1])
            return [
                f"{name} [{unit}]" if unit and not name.endswith("]") else name for name, unit in zip(above[-1], units)
            ]
        return wide[-1] if wide else None

    def without_first(self, n_rows: int) -> "Table":
        return replace(self, rows=self.rows[n_rows:], line_numbers=self.line_numbers[n_rows:])

    def text(self, column: int) -> list[str]:
        return [row[column] if column < len(row) else "" for row in self.rows]

    def is_numeric(self, column: int) -> bool:
        """Whether most of the filled cells are numbers."""
        filled = [cell for cell in self.text(column) if not is_missing(cell)]
        return 2 * sum(map(is_number, filled)) >= len(filled)

    def numbers(self, column: int) -> np.ndarray:
        """A column as floats, with NaN where a value is missing."""
        return np.array([self._number(cell, line) for cell, line in zip(self.text(column), self.line_numbers)])

    def _number(self, cell: str, line: int) -> float:
        if is_missing(cell):
            return np.nan
        mark = self.decimal_mark
        if mark is None and "," in cell and is_number(cell):
            raise InputError(f"line {line}: the comma in {cell} may mark decimals or thousands; write it with a point")
        whole, _, decimals = re.sub(r"[' ](?=\d{3}(\D|$))", "", cell.removesuffix("%").strip()).partition(mark or ".")
        other = "." if mark == "," else ","
        if _GROUPED[other].fullmatch(whole):
            whole = whole.replace(other, "")
        try:
            value = float(f"{whole}.{decimals}" if decimals else whole) if is_number(cell) else np.nan
        except ValueError:
            value = np.nan
        if not abs(value) < 1e30:
            raise InputError(
                f"line {line}: {cell!r:.40} is not a usable number; correct it, or write n/a if it is missing"
            )
        return value / 100 if cell.endswith("%") else value


def _split(line: str, separator: str) -> list[str]:
    if separator == " " and '"' not in line:
        cells = re.split(r"\s+(?![\[(])", line.strip())
    else:
        try:
            cells = next(
                csv.reader([line.strip() if separator == " " else line], delimiter=separator, skipinitialspace=True)
            )
        except csv.Error:
            cells = [line]
    cells = [_tidy(cell) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _separator(lines: list[str]) -> str:
    """The separator that cuts the most lines into mostly numbers."""
    sample = lines[-200:]

    def score(separator: str) -> float:
        rows = [_split(line, separator) for line in sample]
        return sum(
            sum(is_number(c) or is_missing(c) for c in row) / len(row)
            for row in rows
            if len(row) > 1 and any(map(is_number, row))
        )

    for separator in "\t;|":
        if 2 * sum(separator in line for line in sample) > len(sample):
            return separator
    return max("\t;|, ", key=lambda separator: score(separator) * (1.0 if separator == " " else 1.01))


def _decimal_mark(rows: list[list[str]], separator: str) -> str | None:
    """None if the only marks are commas that could as well group thousands."""
    sure = set()
    cells = [cell for row in rows for cell in row if is_number(cell)]
    for cell in cells:
        last = max(".,", key=cell.rfind)
        if last in cell and not _GROUPED[last].fullmatch(cell):
            sure.add(last)
    if sure == {","}:
        return ","
    return "." if sure or separator == "," or not any("," in cell for cell in cells) else None


def _has_long_cell(line: str) -> bool:
    parts = (part for part in re.split(r"[\t;,|]", line.strip()) if len(part) > MAX_CELL_LENGTH)
    return any(" " * MAX_CELL_LENGTH in part or max(map(len, part.split())) > MAX_CELL_LENGTH for part in parts)


def read_table(path: PathLike) -> Table:
    """Cut a text file into title lines and rows. Blank rows, empty columns and # comments are dropped."""
    numbered = list(enumerate(read_text(path).split("\n"), 1))
    for n, line in numbered:
        if len(line) > MAX_CELL_LENGTH and _has_long_cell(line):
            raise InputError(f"line {n} has a cell or a gap of over {MAX_CELL_LENGTH} characters; shorten it")
    comments = [line.strip('"# \t') for _, line in numbered if _COMMENT.match(line)]
    numbered = [(n, line) for n, line in numbered if line.strip('\t;,|" ') and not _COMMENT.match(line)]
    declared = re.fullmatch(r'"?sep=(.)"?', numbered[0][1].strip(" "), re.IGNORECASE) if numbered else None
    separator = declared[1] if declared else _separator([line for _, line in numbered])
    split = [(n, _split(line, separator)) for n, line in numbered[bool(declared) :]]
    split = [(n, cells) for n, cells in split if cells]
    if len(split) * max((len(cells) for _, cells in split), default=0) > 2**20 + 8 * sum(len(c) for _, c in split):
        raise InputError("has a few lines with far more cells than all the others; remove them")
    # Empty columns on the left go. A title that stands alone on its line does not hold its column.
    starts = [next(i for i, cell in enumerate(cells) if cell) for _, cells in split]
    margin = min((start for start, (_, cells) in zip(starts, split) if len(cells) - start > 1), default=0)
    split = [(n, cells[min(start, margin) :]) for start, (n, cells) in zip(starts, split)]
    first = next(
        (i for i, (_, cells) in enumerate(split) if _is_data(cells, split[max(i - 1, 0) : i], split[i + 1 : i + 2])),
        None,
    )
    if first is None:
        raise InputError("has no rows of numbers; give a table with one row per frame or sample")
    titles = [cells for _, cells in split[:first]]
    repeated = set(map(tuple, titles))
    body = [(n, cells) for n, cells in split[first:] if tuple(cells) not in repeated]
    while len(body[-1][1]) == 1 and not is_number(body[-1][1][0]):  # notes under the table
        body.pop()
    rows = [cells for _, cells in body]
    return Table(titles, rows, [n for n, _ in body], _decimal_mark(rows, separator), comments)


def _is_data(cells: list[str], preceding: list[tuple[int, list[str]]], following: list[tuple[int, list[str]]]) -> bool:
    """Whether a line is the first row: it has numbers wherever the next line has, or it follows a header."""
    if len(cells) < 2 or not any(map(is_number, cells)):
        return False
    # A first row with a damaged cell must not pass for a title. A header with numbers for names has times too.
    is_under_header = any(len(above) >= len(cells) and not any(map(is_number, above)) for _, above in preceding)
    if is_under_header and not re.search("time|start", " ".join(cells), re.IGNORECASE):
        return True
    below = following[0][1] if following else cells
    return any(map(is_number, below)) and not any(
        is_number(under) and not (is_number(cell) or is_missing(cell)) for cell, under in zip(cells, below)
    )


def split_unit(name: str) -> tuple[str, str | None]:
    """ "time [min]" or "time (min)" as ("time", "min")."""
    match = re.fullmatch(r"(.*)[\[(]([^\[\]()]*)[\])]", name.strip())
    return (match[1].rstrip(), match[2].strip()) if match else (name.strip(), None)


def plain(name: str) -> str:
    """A column name without case, spaces or punctuation."""
    return re.sub(r"[^a-z0-9]", "", name.lower())


def aligned(columns: Mapping[str, Sequence[Any]]) -> str:
    """A table as text for the terminal, with four significant digits."""

    def cell(value: Any) -> str:
        return (
            f"{value:.4g}"
            if isinstance(value, float | np.floating)
            else re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(value))
        )

    cells = [[cell(name), *map(cell, values)] for name, values in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    return "\n".join("  ".join(text.ljust(width) for text, width in zip(row, widths)).rstrip() for row in zip(*cells))


def distinct(names: list[str]) -> tuple[str, ...]:
    """Repeated names get a number."""
    seen: dict[str, None] = {}
    last = Counter(dict.fromkeys(names, 1))
    for name in names:
        candidate = name
        while candidate in seen:
            last[name] += 1
            candidate = f"{name}_{last[name]}"
        seen[candidate] = None
    return tuple(seen)
