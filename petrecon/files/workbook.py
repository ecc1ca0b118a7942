"""Excel workbooks, which PMOD writes under the names of its text files."""

import io
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import Any

from petrecon.errors import InputError, warn

_MAX_BYTES, _MAX_ROWS, _MAX_COLUMNS, _MAX_CELLS, _MAX_SHEETS = 2**27, 200_000, 4096, 2**22, 256
_MAX_RATIO = 100  # of unpacked to packed size, and of text to XML. Tables of numbers reach about 20


def is_workbook(path: Path) -> bool:
    with suppress(Exception), zipfile.ZipFile(path) as archive:  # a damaged archive raises many kinds of error
        return "xl/workbook.xml" in archive.namelist()
    return False


def _lines(sheet: Any, most_characters: int) -> list[str]:
    """Each limit is applied as the rows come, since a few bytes can claim any number of empty or repeated cells."""
    lines, n_cells, n_characters = list[str](), 0, 0
    sheet.reset_dimensions()
    for row in sheet.iter_rows(values_only=True):
        n_cells += len(row)
        n_characters += sum(len(cell) for cell in row if isinstance(cell, str))
        if len(lines) == _MAX_ROWS or len(row) > _MAX_COLUMNS or n_cells > _MAX_CELLS or n_characters > most_characters:
            raise InputError(
                f"has over {_MAX_ROWS:,} rows, {_MAX_COLUMNS} columns or {_MAX_CELLS:,} cells, or far more text than a "
                "table; save the table alone"
            )
        lines.append("\t".join("" if cell is None else " ".join(str(cell).split()) for cell in row))
    return lines


def workbook_text(path: Path) -> str:
    """The first sheet that holds anything, as tab-separated text. Formulas give their stored results."""
    import openpyxl

    most = min(_MAX_BYTES, 2**20 + _MAX_RATIO * path.stat().st_size)
    with zipfile.ZipFile(path) as archive:
        if sum(each.file_size for each in archive.infolist()) > most:
            raise InputError(f"is a workbook of over {most >> 20} MiB unpacked; save the table alone")
    try:
        with warnings.catch_warnings(action="ignore"):
            sheets = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True).worksheets
            texts = ((i, "\n".join(_lines(sheet, most))) for i, sheet in enumerate(sheets[:_MAX_SHEETS]))
            first, text = next(((i, text) for i, text in texts if text.strip()), (len(sheets), ""))
            has_more = any(any(map(any, each.iter_rows(1, 20, 1, 20, True))) for each in sheets[first + 1 : first + 9])
    except InputError:
        raise
    except Exception:  # openpyxl raises many kinds on damaged files
        raise InputError("is a damaged workbook; save it again, or as tab-separated text") from None
    if has_more:
        warn(f"{path.name} has {len(sheets)} sheets; only the first, {sheets[first].title!r}, is read")
    return text
