"""petrecon reconstruct"""

import json
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from petrecon.cli import options
from petrecon.cli.options import argument, option, switch
from petrecon.cli.scan_options import corrections_line, read_scan, takes_scan_options
from petrecon.errors import InputError, about, collected_warnings, unknown


@takes_scan_options
def command(
    context: typer.Context,
    data: Annotated[Path, argument("DATA", "A scan, sinograms, list mode or an array.")],
    scan_options: dict[str, Any],
    output: Annotated[
        Path | None, option("-o --output", "A .nii.gz, .nii or .hv image; DATA's name with .nii.gz by default.")
    ] = None,
    method: Annotated[
        str, option("--method", "ppxa (default), mlem, osem, sieves, fbp, kernel-em or fb-dr.", "Method")
    ] = "ppxa",
    strength: Annotated[float, option("--strength", "Below 1 is sharper, above 1 smoother.", "Method")] = 1.0,
    anatomy: Annotated[
        Path | None, option("--anatomy", "A registered MR or CT image, whose edges guide the prior.", "Method", "IMAGE")
    ] = None,
    prior: Annotated[str, option("--prior", "learned (default) or published.", "Method")] = "learned",
    solver: Annotated[
        str, option("--solver", "circulant (default), or row-groups with --prior published.", "Method")
    ] = "circulant",
    iterations: Annotated[int | None, option("--iterations", "Passes over the data, at most.", "Method")] = None,
    subsets: Annotated[int | None, option("--subsets", "Of views, for OSEM; 8 by default.", "Method")] = None,
    tolerance: Annotated[float | None, option("--tolerance", "The residual at which PPXA stops.", "Method")] = None,
    filter_fwhm_mm: Annotated[
        float | None, option("--filter", "A Gaussian after a method without a prior.", "Method", "FWHM_MM")
    ] = None,
    max_activity: Annotated[
        float | None, option("--max-activity", "The upper end of the box constraint.", "Method")
    ] = None,
    like: Annotated[Path | None, option("--like", "Use this image's grid.", "Grid", "IMAGE")] = None,
    voxel_size: options.VoxelSize = None,
    fov: options.Fov = None,
    rays: options.Rays = None,
    seed: options.Seed = 0,
    direct: Annotated[
        str | None, option("--direct", "patlak: fit Ki to the sinograms. Needs --input.", "Model", "MODEL")
    ] = None,
    t_star: options.TStar = None,
    delay: Annotated[float | None, option("--delay", "Move the blood later by this.", "Input", "S")] = None,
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
    scratch: Annotated[
        Path | None, option("--scratch", "Where to stream; beside the output by default.", "Resources", "DIR")
    ] = None,
    resume: Annotated[
        bool, switch("--resume", "Go on from the checkpoint of an interrupted run.", "Resources")
    ] = False,
    checkpoint_every: Annotated[
        float, option("--checkpoint-every", "Seconds between checkpoints; 60 by default.", "Resources")
    ] = 60.0,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Reconstruct all frames of a scan. With no options it uses PPXA and chooses its own weights.

    Example: `petrecon reconstruct scan.h5 -o image.nii.gz`
    """
    from petrecon._files import check_writable
    from petrecon.io import bids as dataset
    from petrecon.io import load_blood, load_volume, save, sidecar
    from petrecon.io.images import IMAGE_SUFFIXES, check_image_name, load_image
    from petrecon.reconstruction import reconstruct, reconstruct_patlak
    from petrecon.reconstruction.api import choose_grid
    from petrecon.reconstruction.record import scan_facts
    from petrecon.reconstruction.runtime.checkpoint import remove_checkpoint

    _check_combination(context.params)
    stated = {name: _parsed(value) for name, value in options.assignments(facts, "--fact").items()}
    if not (output or bids):
        output = Path(data.name.partition(".")[0] + ("-patlak" if direct else ".nii.gz"))
    into_folder = bool(direct and not str(output).lower().endswith(IMAGE_SUFFIXES))
    targets = [
        *([output / "Ki.nii.gz" if into_folder else output] if output else []),
        *([dataset.image_path(bids, subject or "", session)] if bids else []),
    ]
    for target in targets:
        check_image_name(target)
        check_writable(target, sidecar.sidecar_path(target), force=force)
    checkpoint = (
        bids if bids and not output else targets[0].parent
    ) / f"{'.' * (not output)}{targets[0].name}.checkpoint"

    with collected_warnings() as messages:
        guide = anatomy and load_volume(anatomy)
        like_image = load_image(like) if like else None
        blood = load_blood(inputs, unit=units) if inputs else None
        scan = read_scan(data, scan_options, threads)
        scan = replace(scan, metadata=scan.metadata | stated)
        grid = choose_grid(scan, like_image, voxel_size, fov)
        check_writable(targets[0], force=force, n_bytes=4 * scan.n_frames * math.prod(grid.shape))
        if bids:
            known = {"TracerRadionuclide": scan.nuclide, "FrameDuration": scan.frames}
            with about(bids):
                dataset.require_facts(scan_facts(scan) | {name: value for name, value in known.items() if value})
        if guide and anatomy:
            with about(anatomy):
                guide.on_grid(grid, scan.to_ras)
        if force and not resume:
            remove_checkpoint(checkpoint)
        shared: dict[str, Any] = {
            "strength": strength,
            "anatomy": guide,
            "iterations": iterations,
            "tolerance": tolerance,
            "like": grid,
            "rays": rays,
            "seed": seed,
        }
        shared |= {"threads": threads, "memory": memory, "scheduler": scheduler, "workers": workers, "resume": resume}
        shared |= {"checkpoint": checkpoint, "checkpoint_every_s": checkpoint_every, "keep_checkpoint": True}
        shared["scratch"] = scratch or next(parent for parent in checkpoint.absolute().parents if parent.exists())
        try:
            with about(data):
                if blood and output:
                    maps = reconstruct_patlak(scan, blood, t_star_min=t_star, delay_s=delay or 0.0, **shared)
                else:
                    image = reconstruct(
                        scan,
                        method,
                        prior=prior,
                        solver=solver,
                        subsets=subsets,
                        filter_fwhm_mm=filter_fwhm_mm,
                        max_activity=max_activity,
                        **shared,
                    )
        except KeyboardInterrupt:
            print(f"interrupted{'; the same command with --resume goes on from here' * checkpoint.exists()}")
            raise

    if blood and output:
        maps.settings["command"] = options.given(context)
        record = maps.settings["reconstruction"]
        _save_maps(maps, output, into_folder, force)
    else:
        record = image.metadata["petrecon"]
        record.update(command=options.given(context), warnings=messages)
        if output:
            save(image, output, force=force)
        if bids:
            dataset.write_bids(image, bids, subject or "", session=session, force=force)
        print(image)
    remove_checkpoint(checkpoint)  # only now that the result is safe
    print(*(f"note: {note}" for note in record["notes"]), corrections_line(record["corrections"]), sep="\n")
    if "iterations" in record:
        print(f"{record['iterations']} iterations; stopped: {record['stopped']}")
    options.wrote(*targets)


def _check_combination(given: dict[str, Any]) -> None:
    if bool(given["bids"]) != bool(given["subject"]):
        raise InputError("--bids and --subject go together; give both")
    if given["direct"] is None:
        if given["inputs"] or given["t_star"] is not None or given["delay"] is not None:
            raise InputError("--input, --t-star and --delay belong to --direct patlak; add that, or use petrecon fit")
    elif given["direct"] != "patlak":
        raise unknown("direct model", given["direct"], ["patlak"])
    elif not given["inputs"]:
        raise InputError("--direct patlak needs the blood; give --input")
    elif (given["method"], given["prior"], given["solver"]) != ("ppxa", "learned", "circulant") or any(
        given[name] for name in ("bids", "subsets", "filter_fwhm_mm", "max_activity")
    ):
        raise InputError(
            "--direct uses the default method and writes maps; drop the options of other methods, and --bids"
        )


def _parsed(text: str) -> Any:
    """Numbers, lists and booleans as JSON has them, and all else as text."""
    with suppress(ValueError, RecursionError):
        return json.loads(text)
    return text


def _save_maps(maps: Any, output: Path, into_folder: bool, force: bool) -> None:
    """A folder as petrecon fit writes it; or Ki under the name given, with the intercept beside it."""
    from petrecon._files import staged, stem_of
    from petrecon.io import save, sidecar

    if into_folder:
        save(maps, output, force=force)
        return
    stem = stem_of(output)
    with staged(output.parent, force=force) as folder:
        for parameter, name in (("Ki", output.name), ("intercept", f"{stem}_intercept{output.name[len(stem) :]}")):
            save(maps.map(parameter), folder / name)
            sidecar.write_json(
                sidecar.sidecar_path(folder / name),
                {"Units": maps.unit(parameter), "petrecon": {"settings": maps.settings}},
            )
