"""petrecon reconstruct"""

import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from petrecon.cli import options
from petrecon.cli.options import argument, option, switch
from petrecon.cli.scan_options import corrections_line, takes_scan_options
from petrecon.files.signals import Stopped
from petrecon.reconstruction.methods import METHODS
from petrecon.reconstruction.priors import PRIORS


@takes_scan_options
def command(
    context: typer.Context,
    data: Annotated[Path, argument("DATA", "A scan, sinograms, list mode or an array.")],
    scan_options: dict[str, Any],
    output: Annotated[
        Path | None, option("-o --output", "A .nii.gz, .nii or .hv image; DATA's name with .nii.gz by default.")
    ] = None,
    method: Annotated[str, option("--method", f"{', '.join(METHODS)}; ppxa by default.", "Method")] = "ppxa",
    strength: Annotated[float, option("--strength", "Below 1 is sharper, above 1 smoother.", "Method")] = 1.0,
    anatomy: Annotated[
        Path | None,
        option("--anatomy", "A registered MR or CT, whose edges guide the prior; or 'learned'.", "Method", "IMAGE"),
    ] = None,
    prior: Annotated[str, option("--prior", f"{', '.join(PRIORS)}; learned by default.", "Method")] = "learned",
    solver: Annotated[
        str, option("--solver", "circulant (default), or row-groups with --prior published.", "Method")
    ] = "circulant",
    iterations: Annotated[int | None, option("--iterations", "Passes over the data, at most.", "Method")] = None,
    subsets: Annotated[int | None, option("--subsets", "Of views, for OSEM; 8 by default.", "Method")] = None,
    tolerance: Annotated[
        float | None,
        option("--tolerance", "The default method stops when its step is under this share of the image.", "Method"),
    ] = None,
    filter_fwhm_mm: Annotated[
        float | None, option("--filter", "A Gaussian after a method without a prior.", "Method", "FWHM_MM")
    ] = None,
    max_activity: Annotated[
        float | None, option("--max-activity", "No voxel may pass this, in the image's unit.", "Method")
    ] = None,
    choices: Annotated[
        Path | None, option("--choices", "Use what this earlier result learned from its scan.", "Method", "RESULT")
    ] = None,
    motion: Annotated[
        str | None,
        option(
            "--motion", "auto (default), none, a table of poses, or displacement fields.", "Method", "auto|none|FILE"
        ),
    ] = None,
    select_frames: Annotated[
        list[str] | None, option("--select-frames", "Reconstruct only these, such as 1-10,13-16.", "Method", "LIST")
    ] = None,
    bootstrap: Annotated[
        int | None, option("--bootstrap", "Also make N images of resampled counts, for error maps.", "Method", "N")
    ] = None,
    no_scatter: options.NoScatter = False,
    insist: options.Insist = False,
    like: Annotated[Path | None, option("--like", "Use this image's grid.", "Grid", "IMAGE")] = None,
    voxel_size: options.VoxelSize = None,
    fov: options.Fov = None,
    rays: options.Rays = None,
    seed: options.Seed = 0,
    direct: Annotated[
        str | None, option("--direct", "patlak: fit Ki to the sinograms. Needs --input.", "Model", "MODEL")
    ] = None,
    t_star: options.TStar = None,
    delay: Annotated[float | None, option("--delay", "Move the blood later by so many seconds.", "Input", "S")] = None,
    inputs: options.Inputs = None,
    units: options.Units = None,
    bids: options.Bids = None,
    subject: options.Subject = None,
    session: options.Session = None,
    facts: Annotated[
        list[str] | None, option("--fact", "A sidecar entry, such as TracerName=FDG.", "BIDS", "NAME=VALUE")
    ] = None,
    memory: Annotated[
        str | None, option("--memory", "Stay under this, such as 8GB, by streaming from disk.", "Resources")
    ] = None,
    scratch: options.Scratch = None,
    resume: Annotated[
        bool, switch("--resume", "If this very run has finished already, keep its result.", "Resources")
    ] = False,
    checkpoint_every: Annotated[
        float, option("--checkpoint-every", "Seconds between checkpoints; 60 by default.", "Resources")
    ] = 60.0,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
    device: options.Device = "cpu",
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Reconstruct all frames of a scan. With no options it takes them together, and chooses its own smoothing.

    Example: `petrecon reconstruct scan.h5 -o image.nii.gz`
    """
    from petrecon.jobs import ReconstructionJob

    passed = ["method", "strength", "prior", "solver", "iterations", "subsets", "tolerance", "filter_fwhm_mm"]
    passed += [
        "max_activity",
        "rays",
        "seed",
        "memory",
        "scratch",
        "resume",
        "scheduler",
        "workers",
        "device",
        "threads",
        "motion",
    ]
    renamed: dict[str, Any] = {
        "select_frames": options.frame_numbers(",".join(select_frames) if select_frames else None)
    }
    renamed |= {"voxel_size_mm": voxel_size, "fov_mm": fov, "t_star_min": t_star, "delay_s": delay}
    renamed |= {"scatter": not no_scatter, "insist": insist}
    job = ReconstructionJob(
        data=data,
        output=output,
        scan_options=scan_options,
        options={name: context.params[name] for name in passed} | renamed | {"checkpoint_every_s": checkpoint_every},
        anatomy=anatomy,
        like=like,
        choices=choices,
        bootstrap=bootstrap,
        direct=direct,
        inputs=inputs or (),
        units=units,
        **options.in_dataset(context),
        facts={name: _parsed(name, value) for name, value in options.assignments(facts, "--fact").items()},
        force=force,
        command=options.given(context),
    )
    if context.obj is not None:  # batch collects the jobs, and runs them itself
        context.obj.append(job)
        return
    try:
        done = job.run()
    except Stopped:
        print(f"interrupted{'; the same command goes on from here' * job.checkpoint.exists()}")
        raise
    if not done.files:
        print("this run has finished already, and its result is kept")
        return
    record = done.result.settings["reconstruction"] if direct else done.result.metadata["petrecon"]
    if not direct:
        print(done.result)
    print(*(f"note: {note}" for note in record["notes"]), corrections_line(record["corrections"]), sep="\n")
    from petrecon.data.motion import motion_sentence

    if record["motion"].get("reason"):
        print(motion_sentence(record["motion"]))
    if "iterations" in record:
        print(f"{record['iterations']} iterations; stopped: {record['stopped']}")
    options.wrote(*done.files)


def _parsed(name: str, text: str) -> Any:
    """Finite numbers, lists and booleans as JSON has them. All else is text, as is whatever BIDS defines as text."""
    if not re.search(r"(Name|Names|Units|Manufacturer|Versions?|SerialNumber|Address|TimeZero)$", name):
        with suppress(ValueError, RecursionError):
            value = json.loads(text)
            json.dumps(value, allow_nan=False)
            return text if value is None else value
    return text
