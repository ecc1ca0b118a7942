"""Text files, whose readers depend on what they are given as: a table may hold curves, blood or frame times."""

from petrecon.io.formats.format import Format

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

JSON = Format(description="a JSON sidecar", recognises=lambda sample: sample.is_named(".json"))
TOML = Format(description="a TOML file", recognises=lambda sample: sample.is_named(".toml"))
TABLE = Format(
    description="a table", recognises=lambda sample: sample.text is not None or sample.start.startswith(_WORKBOOKS)
)
