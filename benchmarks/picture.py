"""The manual's picture: one case of kinetics.py, early and late.

python benchmarks/picture.py CACHE_DIR docs/brain.png
"""

import sys
from pathlib import Path

import numpy as np
from cases import Case, image_of, scan_of
from matplotlib.figure import Figure

CASE = Case("brain-fdg", "hrplus-2d", 3e5)
METHODS = {"sieves": "ML-EM, best filter", "kernel-em": "Kernel EM, best setting", "ppxa": "petrecon, no options"}
FRAMES = (4, 15)

if __name__ == "__main__":
    scan = scan_of(CASE, 0)
    images = {"Truth": scan.truth.image} | {
        title: image_of(Path(sys.argv[1]), CASE, 0, method) for method, title in METHODS.items()
    }
    rows, columns = (slice(each.min() - 3, each.max() + 4) for each in np.nonzero(scan.truth.labels.values[0]))
    figure = Figure(figsize=(9, 4.9), layout="constrained")
    for axes, frame in zip(figure.subplots(len(FRAMES), len(images)), FRAMES):
        top = 1.15 * np.percentile(scan.truth.image.values[frame, 0, rows, columns], 99) / 1e3
        for each, (title, image) in zip(axes, images.items()):
            shown = each.imshow(image.values[frame, 0, rows, columns] / 1e3, vmin=0, vmax=top, cmap="magma")
            each.set(xticks=[], yticks=[], title=title * (frame == FRAMES[0]))
        axes[0].set_ylabel(f"Frame {frame + 1}: {scan.counts.totals[frame]:,.0f} counts")
        figure.colorbar(shown, ax=axes, label="kBq/mL", shrink=0.8)
    figure.savefig(sys.argv[2], dpi=90)
