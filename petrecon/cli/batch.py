"""petrecon batch"""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from petrecon.cli import options
from petrecon.cli.messages import failure, line
from petrecon.cli.options import argument, option, switch
from petrecon.errors import InputError, about, collected_warnings, naming
from petrecon.files.inputs import digest, not_as_input, note_input
from petrecon.progress import shown

if TYPE_CHECKING:
    from petrecon.jobs import ReconstructionJob


def _drawn_from(job: "ReconstructionJob") -> str | None:
    """The digest of the scan that the job's data are a noise draw of."""
    from petrecon.io.formats.hdf5 import read_scan

    with suppress(InputError), not_as_input():
        return read_scan(job.data).metadata.get("Simulation", {}).get("draw_of")
    return None


def _is_current(job: "ReconstructionJob", source: Path, seed: int | None) -> bool:
    return seed is None or (source.is_file() and _drawn_from(job) == digest(source))


def _run(job: "ReconstructionJob", source: Path, seed: int | None) -> tuple[bool, list[str]]:
    """One reconstruction, of a file or of a new noise draw of it. Returns whether it succeeded, and its complaints."""
    from petrecon.io import import_scan, save
    from petrecon.simulation.draws import redraw

    with collected_warnings() as messages, warnings.catch_warnings(action="ignore"), shown(False):
        error = []
        try:
            if seed is not None and not _is_current(job, source, seed):
                with about(source):
                    scan = redraw(import_scan(source), seed)
                scan.metadata["Simulation"]["draw_of"] = digest(source)
                save(scan, job.data, force=job.force)
            job.run()
        except Exception as raised:
            if not (found := failure(raised)):
                raise
            error = [line("error", found[1])]
    return not error, [*(line("warning", each) for each in messages), *error]


def command(
    context: typer.Context,
    scans: Annotated[list[Path], argument("DATA...", "The files to reconstruct.")],
    output: Annotated[Path, option("-o --output", "A folder; each image is named after its file.", metavar="DIR")],
    method: Annotated[str | None, option("--method", "As for reconstruct.")] = None,
    config: Annotated[Path | None, option("--config", "A TOML file of any options of reconstruct.")] = None,
    draws: Annotated[
        int | None, option("--draws", "Reconstruct so many new noise draws of each simulated scan.")
    ] = None,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
    force: Annotated[bool, switch("--force", "Also redo those that are done.")] = False,
    threads: options.Threads = None,
) -> None:
    """Reconstruct many scans or noise draws, skipping those that are done. One failure does not stop the rest.

    Example: `petrecon batch a.h5 b.h5 --workers 2 -o images`
    """
    from petrecon.files.names import nearest_folder, stem_of
    from petrecon.files.publishing import using_scratch
    from petrecon.reconstruction.runtime import cluster

    stems = [stem_of(path) for path in scans]
    if len(set(stems)) < len(stems) or (draws is not None and not 1 <= draws <= 100000):
        raise InputError("the files need different names, and --draws must be 1 or more; correct that")
    seeds: list[int | None] = [None] if draws is None else list(range(1, draws + 1))
    given = {"--method": method, "--config": config and config.absolute(), "--threads": threads}
    flags = [str(word) for flag, value in given.items() if value for word in (flag, value)]
    parser: Any = context.find_root().command
    jobs: list[ReconstructionJob] = []
    origins = [(path.absolute(), seed) for path in scans for seed in seeds]
    for source, seed in origins:
        name = output.absolute() / f"{stem_of(source)}{f'_draw-{seed}' * bool(seed)}"
        arguments = [
            f"{name}.h5" if seed else str(source),
            "-o",
            f"{name}.nii.gz",
            "--force" if force else "--resume",
            *flags,
        ]
        parser.commands["reconstruct"].main(arguments, standalone_mode=False, obj=jobs)
    for path in scans:
        note_input(path)
    for job in () if force else jobs:
        if changed := job.changed_options():
            cure = "redo it with --force, or choose another folder"
            raise naming(str(job.output), f"was made with another {', '.join(changed)}; {cure}")
    waiting = [
        (job, *origin)
        for job, origin in zip(jobs, origins)
        if force or job.checkpoint.exists() or not (_is_current(job, *origin) and job.is_done())
    ]
    targets = [Path(job.output or "") for job, _, _ in waiting]
    print(f"{len(jobs) - len(waiting)} of {len(jobs)} are done already")

    def report(results: Iterable[tuple[bool, list[str]]]) -> None:
        failed = 0
        for target, (succeeded, said) in zip(targets, results):
            print(f"{target.name}: {'done' if succeeded else 'failed'}", *said, sep="\n", flush=True)
            failed += not succeeded
        if failed:
            raise typer.Exit(1)

    if not waiting or (scheduler is None and workers is None):
        report(_run(*each) for each in waiting)
        return
    with using_scratch(nearest_folder(output)), cluster.connected(scheduler, workers) as client:
        share = {"threads": threads or min(cluster.wait_for_workers(client).values())}
        futures = [
            client.submit(cluster.alone, _run, replace(job, options={**job.options, **share}), source, seed, pure=False)
            for job, source, seed in waiting
        ]
        died = (False, ["error: its workers kept dying; give them more memory"])
        report(cluster.result_or(future, died) for future in futures)
