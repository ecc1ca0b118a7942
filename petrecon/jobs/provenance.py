"""What a local sidecar records of its run, and whether a result on disk is that of a given run."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from petrecon.errors import InputError
from petrecon.files.inputs import Inputs, first_changed, not_as_input
from petrecon.files.publishing import PARTS, Result
from petrecon.io import sidecar


def provenance(command: Mapping[str, Any] | None, inputs: Inputs) -> dict[str, Any]:
    """The options as they were given, the folder that their paths count from, and the content of all that was read."""
    return ({"command": dict(command)} if command else {}) | {"folder": str(Path.cwd()), "inputs": inputs.digests()}


def earlier_record(result: Result) -> dict[str, Any] | None:
    """That of a reconstruction which petrecon wrote in this place."""
    with suppress(InputError, OSError, KeyError, TypeError), not_as_input():
        record = sidecar.read_json(result.part(result.record or ""))["petrecon"]
        own = record if "command" in record else record["settings"]
        return {**own, "command": dict(own["command"]), PARTS: record.get(PARTS)}
    return None


def changed_options(record: Mapping[str, Any], command: Mapping[str, Any]) -> list[str]:
    """The flags that differ. The data may have moved, so they are compared by content alone."""
    then, now = record["command"], sidecar.jsonable(dict(command))

    def listed(value: Any) -> list:
        return value if isinstance(value, list) else [value]

    return [f"--{name}" for name in then | now if name != "data" and listed(then.get(name)) != listed(now.get(name))]


def difference(result: Result, record: Mapping[str, Any], command: Mapping[str, Any]) -> str | None:
    """Why the result on disk, which has this record, is not what the command would make; None if it is."""
    if changed := changed_options(record, command):
        return f"was made with another {', '.join(changed)}"
    if not (isinstance(record.get("inputs"), dict) and isinstance(record[PARTS], dict)):
        return "is from an earlier release, which did not record the content of its inputs"
    then, now = Path(str(record["command"].get("data"))), Path(command["data"])

    def moved(name: str) -> str:
        """The files beside the data move with them, unless an option names them."""
        if Path(name) == then:
            return str(now)
        is_beside = Path(name).is_relative_to(then.parent) and name not in str(record["command"].values())
        return str(now.parent / Path(name).relative_to(then.parent)) if is_beside else name

    if name := first_changed({moved(name): each for name, each in record["inputs"].items()}, Path.cwd()):
        return f"was made from other content than {name} has"
    if not result.earlier_parts() >= set(map(result.part, record[PARTS])):
        return "has lost a part, or was changed after it was written"
    return None
