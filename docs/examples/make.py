"""Draw the manual's examples again, and run the notebooks so that they hold their outputs.

python docs/examples/make.py [pictures] [tutorial] [notebooks]

The pictures need ../shared/reference and Chromium. What the commands print goes to the terminal, to be copied into the
pages.
"""

import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import numpy as np
from playwright.sync_api import sync_playwright

import petrecon
from petrecon.cli.app import main

HERE = Path(__file__).resolve().parent
ROOT, PUBLIC = HERE.parents[1], HERE.parents[2] / "shared/reference/public"


def run(*commands: str) -> None:
    for command in commands:
        print("$ petrecon", command, flush=True)
        assert main(command.split()) == 0


def draw(name: str, files: dict[str, str], frames: list[int]) -> None:
    """A row for each frame, on the last file's scale."""
    images = [petrecon.load(each).values for each in files.values()]
    size = 2.4 * len(files), 2.4 * len(frames) + 0.3
    figure, rows = plt.subplots(len(frames), len(files), figsize=size, squeeze=False, layout="constrained")
    for row, t in zip(rows, frames):
        planes = [each[t, len(each[t]) // 2] for each in images]
        for axes, title, plane in zip(row, files, planes):
            axes.imshow(plane, cmap="gray_r", vmin=0, vmax=np.percentile(planes[-1], 99.8))
            axes.set(title=title if t == frames[0] else None, xticks=[], yticks=[])
    figure.savefig(HERE / f"{name}.png", dpi=80)


def pictures() -> None:
    shutil.copytree(PUBLIC / "stir/mmr_listmode", "mmr")
    shutil.copytree(PUBLIC / "kinetics/ds004869", "ds004869")
    mmr = "reconstruct mmr/PET_ACQ_small.l.hdr.STIR --frames 2x0.3 --mashing 4 --voxel-size 6 --fov 300"
    own = "sub-01/ses-baseline/pet/sub-01_ses-baseline"
    run(
        f"{mmr} -o mmr.nii.gz",
        f"{mmr} --method osem --filter 8 -o mmr-osem.nii.gz",
        f"fit ds004869/derivatives/petprep/{own}_desc-preproc_seg-gtm_tacs.tsv --model 2tcm "
        f"--input ds004869/{own}_recording-manual_blood.tsv --regions Left-Thalamus,Left-Putamen,ctx-lh-precuneus -o "
        f"real",
        "simulate brain-fdg --scanner prt-1-2d --counts 5e5 --voxel-size 3 --truth site -o scan.h5",
        "reconstruct scan.h5 --method osem --filter 0 -o pet.nii.gz",
        "reconstruct scan.h5 -o default.nii.gz",
        "denoise pet.nii.gz -o plain.nii.gz",
        "denoise pet.nii.gz --anatomy site/mr.nii.gz -o guided.nii.gz",
        "report default=default.nii.gz OSEM=pet.nii.gz --labels site/labels.nii.gz -o report.html",
        "simulate brain-fdg --scanner prt-1-2d --voxel-size 4 --frames 4x60,4x600 --counts 3e6 --motion realistic:31 "
        "--truth still -o moved.h5",
        "reconstruct moved.h5 -o corrected.nii.gz",
        "reconstruct moved.h5 --motion none -o uncorrected.nii.gz",
    )
    shutil.copy("real/fits.png", HERE / "real-fits.png")
    draw("mmr", {"OSEM, 8 mm filter": "mmr-osem.nii.gz", "default": "mmr.nii.gz"}, [0, 1])
    draw("denoised", {"OSEM": "pet.nii.gz", "denoised": "plain.nii.gz", "with the MR": "guided.nii.gz"}, [3, 15])
    draw(
        "motion",
        {"uncorrected": "uncorrected.nii.gz", "corrected": "corrected.nii.gz", "truth": "still/activity.nii.gz"},
        [7],
    )
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(Path("report.html").absolute().as_uri())
        page.wait_for_selector("body[data-ready]")
        page.screenshot(path=HERE / "report.png")


def tutorial() -> None:
    """The commands are read from the page itself."""
    page = HERE.parent / "tutorial.md"
    os.chdir(tempfile.mkdtemp(dir="."))
    run(*re.findall(r"^petrecon (.*)$", page.read_text(encoding="utf-8"), re.MULTILINE))
    for picture in ("scan.png", "osem.png", "image.png", "regions/fits.png", "maps/maps.png"):
        shutil.copy(picture, page.with_suffix(""))


def notebooks() -> None:
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        nbclient.NotebookClient(notebook, timeout=3600, record_timing=False).execute()
        for cell in notebook.cells:
            if cell.cell_type == "code":  # warnings name files of this machine
                cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
        nbformat.write(notebook, path)
        print(path.name, flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for part in sys.argv[1:] or ["pictures", "tutorial", "notebooks"]:
            {"pictures": pictures, "tutorial": tutorial, "notebooks": notebooks}[part]()
