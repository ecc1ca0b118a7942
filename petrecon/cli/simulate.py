"""petrecon simulate"""

from pathlib import Path
from typing import Annotated

from petrecon.cli import options
from petrecon.cli.options import argument, option, switch

_TRUTH = (
    "activity.nii.gz",
    "labels.nii.gz",
    "labels.tsv",
    "mu-map.nii.gz",
    "mu-map.json",
    "mr.nii.gz",
    "blood.tsv",
    "blood.json",
    "motion.tsv",
    "motion.json",
    "fields.nii.gz",
)


def command(
    phantom: Annotated[
        str,
        argument(
            "PHANTOM",
            "brain-fdg, brain-fdg-smooth, brain-raclopride, head-fdg, head-raclopride, cylinder, torso, pelvis, "
            "nema-iq, "
            "derenzo or a TOML file.",
        ),
    ],
    output: Annotated[
        Path, option("-o --output", "A scan (.h5), its counts as Interfile (.hs), or events (.petsird).")
    ],
    scanner: Annotated[str, option("--scanner", "A scanner's name or TOML file; hrplus-2d by default.")] = "hrplus-2d",
    counts: Annotated[
        float | None, option("--counts", "Prompts in the last frame; 1e6 in 2D and 2e7 in 3D by default.")
    ] = None,
    seed: options.Seed = 0,
    frames: Annotated[str | None, option("--frames", "In place of the phantom's: 6x10,4x60 or a file.")] = None,
    nuclide: options.Nuclide = None,
    extras: Annotated[
        list[str] | None,
        option("--with", "Turn on an optional region, such as washout-lesion or dip.", metavar="REGION"),
    ] = None,
    randoms: Annotated[float, option("--randoms", "Their fraction of the prompts; 0.1 by default.")] = 0.1,
    scatter: Annotated[bool, switch("--scatter", "Add scatter.")] = False,
    crystal_variation: Annotated[
        float, option("--crystal-variation", "Crystal efficiencies vary by up to this fraction.")
    ] = 0.0,
    no_attenuation: Annotated[bool, switch("--no-attenuation", "Leave attenuation out.")] = False,
    no_tof: Annotated[bool, switch("--no-tof", "Leave the scanner's TOF bins out.")] = False,
    no_noise: Annotated[bool, switch("--no-noise", "Store the mean counts.")] = False,
    voxel_size: options.VoxelSize = None,
    fov: options.Fov = None,
    position: options.Position = None,
    labels: Annotated[
        Path | None, option("--labels", "A subject's FreeSurfer labels, for head-fdg and head-raclopride.")
    ] = None,
    motion: Annotated[
        str | None, option("--motion", "A table of poses; realistic[:SEED] for a head; breathing[:MM] or creep[:MM].")
    ] = None,
    beds: Annotated[int, option("--beds", "Each frame is a pass over so many bed positions.")] = 1,
    truth: Annotated[
        Path | None,
        option("--truth", "Also write the true image, labels, blood, μ-map, MR and motion here.", metavar="DIR"),
    ] = None,
    force: options.Force = False,
    threads: options.Threads = None,
    config: options.Config = None,
) -> None:
    """Simulate a scan of a phantom, with its truth.

    Example: `petrecon simulate brain-fdg --scanner hrplus-2d --counts 1e6 -o scan.h5`
    """
    from petrecon.corrections.motion.field_files import write_fields
    from petrecon.files.publishing import publishing
    from petrecon.io import load_frames, outputs, save
    from petrecon.io.formats.petsird.writer import write_petsird
    from petrecon.io.importing.scanners import read_scanner
    from petrecon.io.results import write
    from petrecon.simulation.draws import draw_delayeds
    from petrecon.simulation.simulator import simulate

    as_events = output.suffix.lower() == ".petsird"
    files = [outputs.single_file(output) if as_events else outputs.scan_file(output)]
    files += [outputs.folder(truth, "activity.json", _TRUTH)] if truth else []
    with publishing(*files, force=force) as out:
        model = read_scanner(scanner)
        assert model
        scan = simulate(
            phantom,
            model,
            counts=counts,
            seed=seed,
            frames=load_frames(frames) if frames and Path(frames[:200]).suffix[1:].isalpha() else frames,
            nuclide=nuclide,
            extras=extras or (),
            attenuation=not no_attenuation,
            randoms_fraction=randoms,
            scatter=scatter,
            crystal_variation=crystal_variation,
            tof=not no_tof,
            noise=not no_noise,
            voxel_size_mm=voxel_size,
            fov_mm=fov,
            patient_position=(position or "HFS").upper(),
            labels=labels,
            motion=motion,
            beds=beds,
            threads=threads,
        )
        if as_events:
            with out.writing(files[0]) as path:
                write_petsird(path, scan, draw_delayeds(scan, seed) if randoms else None, model.crystals)
        else:
            with out.writing(files[0]) as path:
                write(scan, path)
        if truth and scan.truth:
            images = {
                "activity": scan.truth.image,
                "labels": scan.truth.labels,
                "mu-map": scan.mu_map,
                "mr": scan.truth.anatomy,
            }
            with out.writing(files[1]) as folder:
                save(scan.truth.blood, folder / "blood.tsv")
                if scan.truth.motion:
                    save(scan.truth.motion, folder / "motion.tsv")
                if scan.truth.fields:
                    write_fields(folder / "fields.nii.gz", scan.truth.fields)
                for name, image in images.items():
                    if image:
                        save(image, folder / f"{name}.nii.gz")
    print(scan)
    options.wrote(output, *filter(None, [truth]))
