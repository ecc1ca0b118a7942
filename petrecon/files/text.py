"""Reading text and TOML files as people save them."""

import difflib
import math
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import charset_normalizer

from petrecon.errors import InputError, unknown
from petrecon.files.inputs import note_input
from petrecon.files.names import PathLike
from petrecon.files.workbook import is_workbook, workbook_text

MAX_TEXT_BYTES = 64 * 2**20
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "cp1252"]  # short files would mislead a wider choice
_REQUIRED: Any = object()


def decode(raw: bytes) -> str | None:
    """Text from UTF-8, UTF-16 or Windows bytes, with any line ending turned into a newline; None if they are binary."""
    match = charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=math.inf).best()
    text = str(match).replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\0\x1a")
    return None if match is None or "\0" in text else text


def read_text(path: PathLike) -> str:
    """The text of a header, table or workbook; binary, empty and oversized files are refused."""
    if Path(path).stat().st_size > MAX_TEXT_BYTES:
        raise InputError(f"is over the {MAX_TEXT_BYTES >> 20} MiB limit for text files; give the header or table")
    raw = note_input(path).read_bytes()
    is_excel = raw.startswith(b"PK") and is_workbook(Path(path))
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) and not is_excel:
        raise InputError("is an archive or an old or damaged workbook; save it as .xlsx, or as tab-separated text")
    text = workbook_text(Path(path)) if is_excel else decode(raw)
    if text is None:
        raise InputError("holds binary data where text is expected; give the header or table")
    if not text.strip():
        raise InputError("is empty; check that it was saved or copied whole")
    return text


def read_toml(path: PathLike) -> dict[str, Any]:
    """The top-level table of a TOML file."""
    try:
        return tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"is not valid TOML ({error}); correct that line") from None


def shipped_folder(name: str) -> Path:
    """`phantoms` or `scanner_models`: inside an installed package, or beside a checked-out one."""
    package = Path(__file__).parents[1]
    installed = package / "_data" / name
    return installed if installed.is_dir() else package.parent / name


def find_model(name: PathLike, folder: str, kind: str) -> Path:
    """The user's own TOML file, or the shipped one of that name."""
    if Path(name).is_file() or str(name).lower().endswith(".toml"):
        return Path(name)
    shipped = {path.stem: path for path in sorted(shipped_folder(folder).glob("*.toml"))}
    if str(name).lower() not in shipped:
        raise unknown(kind, str(name), shipped)
    return shipped[str(name).lower()]


class Fields:
    """Typed access to a TOML table, with errors that name the key."""

    def __init__(self, table: Any, allowed: Iterable[str], where: str = "") -> None:
        self._where = f" in {where}" if where else ""
        if not isinstance(table, dict):
            raise InputError(f"{where} must be a table of keys and values; see the shipped files for examples")
        self.table: dict[str, Any] = table
        names = list(allowed)
        for key in table:
            if key not in names:
                close = difflib.get_close_matches(key, names, n=1)
                cure = f"did you mean {close[0]}?" if close else f"the keys are {', '.join(names)}"
                raise InputError(f"unknown key {key!r}{self._where}; {cure}")

    def __contains__(self, key: str) -> bool:
        return key in self.table

    def get(self, key: str, kind: type, default: Any = _REQUIRED) -> Any:
        """The value of `key`, which must be of `kind`. Floats must be finite."""
        if key not in self.table:
            if default is _REQUIRED:
                raise InputError(f"the key {key!r} is missing{self._where}; add it")
            return default
        return self._checked(key, self.table[key], kind)

    def numbers(self, key: str, length: int, default: Any = _REQUIRED) -> Any:
        """A list of `length` finite numbers, as a tuple."""
        values = self.get(key, list, default)
        if key not in self.table:
            return values
        if len(values) != length:
            raise InputError(f"{key}{self._where} has {len(values)} values; give {length}")
        return tuple(self._checked(key, value, float) for value in values)

    def require_version(self, newest: int) -> None:
        """Refuse a file written for a later release."""
        version = self.get("format_version", int, 1)
        if not 1 <= version <= newest:
            raise InputError(f"has format_version {version}, and this release reads up to {newest}; upgrade petrecon")

    def _checked(self, key: str, value: Any, kind: type) -> Any:
        if kind is float and type(value) is int and abs(value) < 2**63:
            value = float(value)
        if type(value) is not kind or (isinstance(value, float) and not math.isfinite(value)):
            words = {int: "a whole number", float: "a number", str: "text in quotes", bool: "true or false"}
            raise InputError(f"{key}{self._where} is {value!r:.40}; give {words.get(kind, 'a ' + kind.__name__)}")
        return value
