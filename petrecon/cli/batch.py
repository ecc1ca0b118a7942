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
from petrecon.errors import InputError, about, collected_warnings
from petrecon.progress import shown

if TYPE_CHECKING:
    from petrecon.jobs import ReconstructionJob


def _run(job: "ReconstructionJob", source: Path, seed: int | None) -> tuple[bool, list[str]]:
    """One reconstruction, of a file or of a new noise draw of it. Returns whether it succeeded, and its complaints."""
    from petrecon.io import import_scan, save
    from petrecon.simulation.simulator import redraw

    with collected_warnings() as messages, warnings.catch_warnings(action="ignore"), shown(False):
        error = []
        try:
            if seed is not None and not Path(job.data).exists():
                with about(source):
                    save(redraw(import_scan(source), seed), job.data)
            job.run()
        except Exception as raised:
            if not (found := failure(raised)):
                raise
            error = [line("error", found[1])]
    return not error, [*(line("warning", each) for each in messages), *error]


def _listed(value: Any) -> list:
    return value if isinstance(value, list) else [value]


def _is_done(job: "ReconstructionJob") -> bool:
    """Whether its image is there. One that was made with other options is neither kept nor overwritten unasked."""
    from petrecon.io.sidecar import jsonable, read_json, sidecar_path

    image = Path(job.output or "")
    if not (image.exists() and sidecar_path(image).exists()):
        return False
    changed = []
    with suppress(InputError, KeyError, TypeError):
        then, now = dict(read_json(sidecar_path(image))["petrecon"]["command"]), jsonable(job.command)
        changed = [
            f"--{name}" for name in then | now if name != "data" and _listed(then.get(name)) != _listed(now.get(name))
        ]
    if changed:
        raise InputError(
            f"{image}: was made with another {', '.join(changed)}; redo it with --force, or choose another folder"
        )
    return True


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
    from petrecon.files.names import check_writable, stem_of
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
        arguments = [f"{name}.h5" if seed else str(source), "-o", f"{name}.nii.gz", "--resume", "--force", *flags]
        parser.commands["reconstruct"].main(arguments, standalone_mode=False, obj=jobs)
    waiting = [(job, *origin) for job, origin in zip(jobs, origins) if force or not _is_done(job)]
    targets = [Path(job.output or "") for job, _, _ in waiting]
    check_writable(*targets, force=True)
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
    with cluster.connected(scheduler, workers) as client:
        share = {"threads": threads or min(cluster.wait_for_workers(client).values())}
        futures = [
            client.submit(cluster.alone, _run, replace(job, options={**job.options, **share}), source, seed, pure=False)
            for job, source, seed in waiting
        ]
        died = (False, ["error: its workers kept dying; give them more memory"])
        report(cluster.result_or(future, died) for future in futures)
