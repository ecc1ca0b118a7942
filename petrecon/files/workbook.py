"""Excel workbooks, which PMOD writes under the names of its text files."""

import io
import warnings
import zipfile
from contextlib import suppress
from pathlib import Path

from petrecon.errors import InputError, warn

_MAX_BYTES, _MAX_ROWS, _MAX_COLUMNS = 2**27, 200_000, 4096


def is_workbook(path: Path) -> bool:
    with suppress(Exception), zipfile.ZipFile(path) as archive:  # a damaged archive raises many kinds of error
        return "xl/workbook.xml" in archive.namelist()
    return False


def workbook_text(path: Path) -> str:
    """The first sheet that holds anything, as tab-separated text. Formulas give their stored results."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(each.file_size for each in archive.infolist()) > _MAX_BYTES:
            raise InputError(f"is a workbook of over {_MAX_BYTES >> 20} MiB unpacked; save the table alone")
    try:
        with warnings.catch_warnings(action="ignore"):
            sheets = {}
            for sheet in openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True):
                sheet.reset_dimensions()
                rows = sheet.iter_rows(max_row=_MAX_ROWS + 1, values_only=True)
                sheets[sheet.title] = [
                    [" ".join(("" if cell is None else str(cell)).split()) for cell in row] for row in rows
                ]
    except Exception:  # openpyxl raises many kinds on damaged files
        raise InputError("is a damaged workbook; save it again, or as tab-separated text") from None
    filled = {title: rows for title, rows in sheets.items() if any(map(any, rows))}
    title, rows = next(iter(filled.items()), ("", []))
    if len(rows) > _MAX_ROWS or max(map(len, rows), default=0) > _MAX_COLUMNS:
        raise InputError(f"has over {_MAX_ROWS:,} rows or {_MAX_COLUMNS} columns; save the table alone")
    if len(filled) > 1:
        warn(f"{path.name} has {len(filled)} sheets; only the first, {title!r}, is read")
    return "\n".join("\t".join(row) for row in rows)
