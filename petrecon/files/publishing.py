"""The one way in which results reach the disk: whole or not at all, and never over an input.

    with publishing(result, force=force) as publication:    # refuses at once what could not be written
        ...                                                 # read and work
        with publication.writing(result) as path:           # a stand-in for the result's path, in a hidden folder
            ...

At the end of the block the files move into place, with signals held. A folder changes places with the old one in one
step where the system can do that. Otherwise the moves are first written down, and if the run is killed among them, the
next one that reads or writes there finishes them.
"""

import ctypes
import glob
import json
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from petrecon.errors import InputError, about, is_disk_full, naming
from petrecon.files import signals
from petrecon.files.inputs import Inputs, digest, input_named, noted_inputs
from petrecon.files.names import PathLike, nearest_folder
from petrecon.files.scratch import HiddenFolder, abandoned, scratch_in, scratch_place

PARTS = "parts"  # in a record, under "petrecon": the digest of each file of its result


@dataclass(frozen=True)
class Result:
    """The files that make up one result.

    Attributes
    ----------
    path : as the user named it: the main file, or a folder.
    stem : what all names beside the main file start with; None for a folder.
    patterns : the rest of each name that may be written, with wildcards.
    record : the rest of the name of a JSON file of ours, which gets a list of the parts.
    unlisted : given an earlier result's record, or None, the parts of it that the record does not list.
    """

    path: Path
    stem: str | None
    patterns: tuple[str, ...]
    record: str | None = None
    unlisted: Callable[[dict[str, Any] | None], Iterable[Path]] = lambda record: ()

    @property
    def folder(self) -> Path:
        return self.path if self.stem is None else self.path.parent

    def part(self, rest: str) -> Path:
        return self.folder / f"{self.stem or ''}{rest}"

    def matching(self, *patterns: str) -> list[Path]:
        """The files that are there."""
        start = glob.escape(self.stem or "")
        return sorted({path for each in patterns for path in self.folder.glob(start + each)})

    def earlier_parts(self) -> set[Path]:
        """The files that we wrote for an earlier result in this place, and that nobody has changed since."""
        record = None
        with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
            record = dict(json.loads(self.part(self.record).read_bytes())["petrecon"]) if self.record else None
        listed = record[PARTS] if record and isinstance(record.get(PARTS), dict) else {}
        own = {path for rest, then in listed.items() if _has(path := self.part(rest), then)}
        own |= {*self.unlisted(record), *([self.part(self.record)] if record and self.record else [])}
        return {path for path in own if _is_within(path, self.folder)}


def _has(path: Path, then: Any) -> bool:
    return os.path.isfile(path) and digest(path) == then


def _is_within(path: Path, folder: Path) -> bool:
    return path.parent.resolve().is_relative_to(folder.resolve())


def _stage_places(result: Result) -> list[Path]:
    """Where its hidden folder may lie, on the result's own disk. Only one beside a folder can take its place."""
    inside = nearest_folder(result.folder).resolve()
    above = inside.parent
    is_open = result.stem is None and result.folder.is_dir() and os.access(above, os.W_OK)
    return [above, inside] if is_open and above.stat().st_dev == inside.stat().st_dev else [inside]


class Publication:
    """See `publishing`."""

    def __init__(self, results: Iterable[Result], force: bool) -> None:
        self._results, self._force = list(results), force
        self._stages: dict[Result, HiddenFolder] = {}
        self._unannounced: set[Path] = set()  # what a killed run had begun to publish, so that it can be run again
        self._threatened: list[Path] = []
        self.inputs = Inputs()

    def _prepare(self) -> None:
        for result in self._results:
            for place in _stage_places(result):
                self._unannounced |= finish_interrupted(place)
            with about(result.path):
                if result.path.is_dir() and result.stem is not None:
                    raise InputError("is a folder; give the name of a file")
                taken = result.matching(*result.patterns)
                self._threatened += [*taken, *(result.earlier_parts() if self._force else ())]
                self._require_free(result, taken)
                try:
                    tempfile.TemporaryFile(dir=nearest_folder(result.folder)).close()
                except OSError as error:
                    raise InputError(f"cannot be written ({error.strerror}); choose another folder") from None
        self._spare_inputs(self._threatened)

    def _require_free(self, result: Result, paths: Iterable[Path]) -> None:
        for path in paths:
            if blocker := next((each for each in path.parents if each.is_file()), None):
                raise naming(blocker, "is a file where a folder is needed; choose another name")
            if path.is_dir():
                raise naming(path, "is a folder where a file is to be written; choose another name")
            if os.path.lexists(path) and not self._force and path.resolve() not in self._unannounced:
                raise naming(path, "exists already; choose another name, or overwrite it with --force")
        if blocker := next((each for each in (result.folder, *result.folder.parents) if each.is_file()), None):
            raise naming(blocker, "is a file where a folder is needed; choose another name")

    @staticmethod
    def _spare_inputs(paths: Iterable[Path]) -> None:
        for path in paths:
            if input_named(path):
                raise naming(path, "is an input of this command, which is never replaced; choose another output")

    def require_room(self, result: Result, n_bytes: float) -> None:
        if (free := shutil.disk_usage(nearest_folder(result.folder)).free) < n_bytes:
            raise naming(
                result.path, f"needs {n_bytes / 1e6:.0f} MB and its disk has {free / 1e6:.0f} MB; free some space"
            )

    @contextmanager
    def writing(self, result: Result) -> Iterator[Path]:
        """A stand-in for `result.path`. Whatever is written beside it, or within it if it is a folder, is published."""
        with about(result.path, is_written=True):
            if result not in self._stages:
                self._stages[result] = HiddenFolder(_stage_places(result)[0], 0o777)
            stage = self._stages[result].path
            try:
                yield stage if result.stem is None else stage / result.path.name
            except InputError as error:
                shown = "" if result.folder == Path() else f"{result.folder}{os.sep}"
                error.args = (str(error).replace(f"{stage}{os.sep}", shown).replace(str(stage), str(result.folder)),)
                raise
            except OSError as error:
                if str(error.filename).startswith(str(stage)):
                    error.filename = result.folder / Path(error.filename).relative_to(stage)
                raise

    def _commit(self) -> None:
        plans = []
        for result, stage in self._stages.items():
            with self.writing(result):
                names = sorted(each.relative_to(stage.path) for each in stage.path.rglob("*") if each.is_file())
                _list_parts(result, stage.path, names)
                targets = [result.folder / name for name in names]
                stale = sorted(result.earlier_parts() - set(targets))
                self._require_free(result, targets)
                self._spare_inputs([*targets, *stale])
            plans.append((result, stage.path, names, [each.relative_to(result.folder) for each in stale]))
        if len(targets := [(r.folder / n).resolve() for r, _, names, _ in plans for n in names]) > len(set(targets)):
            raise naming(plans[0][0].path, "shares a file's name with another output of this command; rename one")
        signals.raise_if_stopped()
        with signals.held():
            for result, folder, names, stale in plans:
                with self.writing(result):
                    if not (result.stem is None and _replace_folder(folder, result.folder.resolve(), {*names, *stale})):
                        _move_files(folder, result.folder.resolve(), names, stale)


@contextmanager
def publishing(*results: Result, force: bool, scratch: PathLike | None = None) -> Iterator[Publication]:
    """Check that the results can be written, and publish them if the block succeeds.

    No file that is read within the block is ever replaced, and no other without `force`. With it, what is left of an
    earlier result of ours goes too. Scratch data of the block go to `scratch`, or else beside the first result.
    """
    publication = Publication(results, force)
    place = scratch or (nearest_folder(results[0].folder) if results else None)
    try:
        with noted_inputs(lambda _: publication._spare_inputs(publication._threatened)) as publication.inputs:
            publication._prepare()
            with using_scratch(place):
                yield publication
            publication._commit()
    finally:
        for stage in publication._stages.values():
            stage.remove()


@contextmanager
def published(result: Result, *, force: bool) -> Iterator[Path]:
    """For a result that is ready to be written: the stand-in for its path."""
    publication = Publication([result], force)
    try:
        publication._prepare()
        with publication.writing(result) as path:
            yield path
        publication._commit()
    finally:
        for stage in publication._stages.values():
            stage.remove()


@contextmanager
def using_scratch(folder: PathLike | None) -> Iterator[None]:
    """Put scratch data there, remove those of dead runs, and name that disk if it fills. None keeps the place."""
    with scratch_in(folder):
        finish_interrupted(scratch_place())
        try:
            yield
        except OSError as error:
            if not is_disk_full(error):
                raise
            cure = "free some space there, or choose another disk with --scratch"
            raise naming(scratch_place(), f"has no room for the scratch data; {cure}") from None


def _list_parts(result: Result, stage: Path, names: list[Path]) -> None:
    stem = result.stem or ""
    if result.record and (record := stage / f"{stem}{result.record}").is_file():
        content = json.loads(record.read_bytes())
        own = {name.as_posix().removeprefix(stem): digest(stage / name) for name in names if stage / name != record}
        content["petrecon"][PARTS] = own
        text = json.dumps(content, indent=2, ensure_ascii=False) + "\n"
        record.write_text(text, encoding="utf-8", errors="backslashreplace")


def _replace_folder(stage: Path, folder: Path, replaced: set[Path]) -> bool:
    """In one step, if the folder is new or holds nothing that is to stay. Returns whether that was done."""
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with suppress(OSError):  # unless another run has made it just now
            stage.rename(folder)
        return not stage.exists()
    present = (each for each in folder.rglob("*") if not each.is_dir() or each.is_symlink() or not any(each.iterdir()))
    if sys.platform != "linux" or stage.is_relative_to(folder) or Path.cwd().is_relative_to(folder):
        return False
    if any(each.relative_to(folder) not in replaced for each in present):
        return False
    if (folder.stat().st_uid, folder.stat().st_gid) != (stage.stat().st_uid, stage.stat().st_gid):
        return False
    shutil.copystat(folder, stage)
    here, exchange = -100, 2  # AT_FDCWD and RENAME_EXCHANGE
    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    if rename is None or rename(here, bytes(stage), here, bytes(folder), exchange):
        return False
    for late in [each for each in stage.rglob("*") if each.is_file() and each.relative_to(stage) not in replaced]:
        os.renames(late, folder / late.relative_to(stage))  # another program wrote it at that very moment
    return True


def _move_files(stage: Path, folder: Path, names: list[Path], stale: list[Path]) -> None:
    for parent in {(folder / name).parent for name in names}:
        parent.mkdir(parents=True, exist_ok=True)
    plan = {"inode": stage.stat().st_ino, "folder": os.path.relpath(folder, stage.parent)}
    plan |= {"new": list(map(str, names)), "stale": list(map(str, stale))}
    stage.with_name(f"{stage.name}.json").write_text(json.dumps(plan), encoding="ascii")
    _carry_out(stage, plan)


def _carry_out(stage: Path, plan: dict[str, Any]) -> set[Path]:
    """Any number of times. Returns the result's files."""
    folder = stage.parent / plan["folder"]
    for name in plan["new"]:
        if (stage / name).exists():
            os.replace(stage / name, folder / name)
    for name in plan["stale"]:
        (folder / name).unlink(missing_ok=True)
        with suppress(OSError):
            for emptied in list(Path(name).parents)[:-1]:
                (folder / emptied).rmdir()
    return {(folder / name).resolve() for name in plan["new"]}


def finish_interrupted(place: Path) -> set[Path]:
    """Remove the hidden folders of dead runs, after any moves that they had begun. Returns the files of those."""
    finished: set[Path] = set()
    for stage in abandoned(place):
        with suppress(OSError, ValueError, KeyError, TypeError), signals.held():
            journal = stage.with_name(f"{stage.name}.json")
            plan = json.loads(journal.read_bytes())
            # A list of moves that came with someone else's folder, or from another user, is not to be obeyed.
            is_own = not hasattr(os, "getuid") or journal.stat().st_uid == os.getuid()
            paths = (place / plan["folder"] / name for name in (*plan["new"], *plan["stale"]))
            if is_own and plan["inode"] == stage.stat().st_ino and all(_is_within(each, place) for each in paths):
                finished |= _carry_out(stage, plan)
    return finished
