"""petrecon batch"""

import io
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import typer

from petrecon.cli import options
from petrecon.cli.options import argument, option, switch
from petrecon.errors import InputError, about


def _job(source: Path, seed: int | None, output: Path, flags: list[str]) -> tuple[int, str]:
    """One reconstruction, of a file or of a new noise draw of it. Returns its exit status and its complaints."""
    from petrecon.cli.app import main
    from petrecon.io import import_scan, save
    from petrecon.simulation.simulator import redraw

    said = io.StringIO()
    if seed is not None:
        drawn = output.with_name(output.name.removesuffix(".nii.gz") + ".h5")
        try:
            with about(source):
                if not drawn.exists():
                    save(redraw(import_scan(source), seed), drawn)
        except InputError as error:
            return 2, f"error: {error}"
        source = drawn
    with redirect_stdout(io.StringIO()), redirect_stderr(said):
        status = main(["reconstruct", str(source), "-o", str(output), "--resume", "--force", *flags])
    return status, "\n".join(line for line in said.getvalue().splitlines() if line.startswith(("error", "warning")))


def command(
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
    from petrecon._files import check_writable, stem_of
    from petrecon.io.sidecar import sidecar_path
    from petrecon.reconstruction.runtime import cluster

    stems = [stem_of(path) for path in scans]
    if len(set(stems)) < len(stems) or (draws is not None and not 1 <= draws <= 100000):
        raise InputError("the files need different names, and --draws must be 1 or more; correct that")
    seeds: list[int | None] = [None] if draws is None else list(range(1, draws + 1))
    jobs = [
        (path.absolute(), seed, (output / f"{stem}{f'_draw-{seed}' * bool(seed)}.nii.gz").absolute())
        for path, stem in zip(scans, stems)
        for seed in seeds
    ]
    waiting = [job for job in jobs if force or not (job[2].exists() and sidecar_path(job[2]).exists())]
    check_writable(*(job[2] for job in waiting), force=True)
    print(f"{len(jobs) - len(waiting)} of {len(jobs)} are done already")
    given = {"--method": method, "--config": config and config.absolute(), "--threads": threads}
    flags = [str(word) for flag, value in given.items() if value for word in (flag, value)]

    def report(results: Any) -> None:
        failed = 0
        for (_, _, target), (status, said) in zip(waiting, results):
            if status == 130:
                raise KeyboardInterrupt
            print(f"{target.name}: {'failed' if status else 'done'}", *filter(None, [said]), sep="\n", flush=True)
            failed += bool(status)
        if failed:
            raise typer.Exit(1)

    if not waiting or (scheduler is None and workers is None):
        report(_job(*job, flags) for job in waiting)
        return
    with cluster.connected(scheduler, workers) as client:
        each = ["--threads", str(min(cluster.wait_for_workers(client).values()))] * (threads is None)
        futures = [client.submit(cluster.alone, _job, *job, flags + each, pure=False) for job in waiting]
        report(
            cluster.result_or(future, (1, "error: its workers kept dying; give them more memory")) for future in futures
        )
