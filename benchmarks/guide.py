"""The learned guide against the default, on heads and scanners that it was not trained on.

python benchmarks/guide.py [heads] [lesions] [plain] [picture]    (about 10 minutes on two cores)

It was trained on heads 1 to 8, and its few constants were set on heads 1 to 4.
"""

import sys
import time
import warnings
from dataclasses import replace

import numpy as np
from heads import SCANNER, head
from matplotlib.figure import Figure
from measuring import ROOT
from scenes import FEW, STATIC, ball, measured, scanner
from scipy import ndimage

import petrecon
from petrecon.simulation import load_phantom
from petrecon.simulation.scores import frame_mse, summary_mse


def both(scan):
    """The default's image and the guided one, and the ratio of their times."""
    images, seconds = [], []
    for anatomy in (None, "learned"):
        start = time.process_time()
        images.append(petrecon.reconstruct(replace(scan, truth=None), anatomy=anatomy))
        seconds.append(time.process_time() - start)
    return *images, seconds[1] / seconds[0]


def head_scan(number, tracer, level, *, is_3d=False, frames=FEW):
    """`level` multiplies a usual scan's counts."""
    counts = level * (8e6 if is_3d else 1e6) * (1 if tracer == "fdg" else 0.25)
    phantom = load_phantom(f"head-{tracer}", labels=head(number))
    options = {"tof": False} if is_3d else {"fov_mm": 256}
    return petrecon.simulate(
        phantom, SCANNER if is_3d else "hrplus-2d", counts=counts, frames=frames, seed=number, **options
    )


def verdict(image):
    guide = image.metadata["petrecon"]["weights"]["guide"]
    return f"{'used' if guide['used'] else 'not used'} ({guide['lead']:+.1f})"


def heads():
    cases = [
        (n, tracer, level, False, FEW) for n in (9, 10, 11) for tracer in ("fdg", "raclopride") for level in (0.3, 3)
    ]
    cases += [(12, "fdg", 1, False, STATIC), (12, "fdg", 1, True, FEW), (10, "raclopride", 0.5, True, FEW)]
    both(head_scan(9, "fdg", 0.1, frames=STATIC))
    print("| Head | Tracer | Counts | MSE / default | Time / default | Guide |")
    for number, tracer, level, is_3d, frames in cases:
        scan = head_scan(number, tracer, level, is_3d=is_3d, frames=frames)
        *images, time_ratio = both(scan)
        plain, guided = (summary_mse(frame_mse(each, scan.truth), scan.truth) for each in images)
        words = f"{number} | {tracer}, {2 + is_3d}D, {scan.n_frames} frames | {scan.counts.totals.sum() / 1e6:.2g} M"
        print(f"| {words} | {guided / plain:.2f} | {time_ratio:.2f} | {verdict(images[1])} |", flush=True)


def lesions():
    """The change that lesions make to the image, over the same scan without them: guided over the default's."""
    kept = {}
    for number in (9, 10, 11, 12):
        phantom = replace(load_phantom("head-fdg", labels=head(number)), frames=petrecon.Frames.parse(STATIC))
        phantom = replace(phantom, centre_mm=np.add(phantom.centre_mm, (0, 0, 30)))
        model, rng = scanner(250, 4.5), np.random.default_rng(number)
        healthy = measured(phantom, model, 3e6, rng)
        labels, before = healthy.truth.labels, both(healthy)[:2]
        where = {name: labels.values[0] == label for label, name in labels.names.items() if name in ("cortex", "white")}
        for kind, gain in (("hot", 2.5), ("cold", 0.25), ("deficit", 0.8)):
            spots = _spots(where, labels, rng) if kind != "deficit" else []
            scan = measured(_with_lesions(phantom, spots, gain), model, 3e6, rng)
            true = (scan.truth.image.values - healthy.truth.image.values)[0, 0]
            changes = [(after.values - first.values)[0, 0] for after, first in zip(both(scan)[:2], before)]
            for key, mask in _masks(kind, spots, true, labels):
                kept.setdefault(key, []).append(
                    [(each * true)[mask].sum() / np.square(true[mask]).sum() for each in changes]
                )
    for key, values in sorted(kept.items()):
        plain, guided = np.mean(values, axis=0)
        print(f"{key}: the default keeps {plain:.2f} and the guided {guided:.2f}, or {guided / plain:.2f} of that")


def _spots(where, labels, rng):
    """Three sizes in each tissue, 28 mm apart or more: (tissue, diameter, RAS mm)."""
    spots = []
    for tissue, size in [(tissue, size) for size in (15, 10, 6) for tissue in where]:
        depth = ndimage.distance_transform_edt(where[tissue])
        for y, x in rng.permutation(np.argwhere(depth >= np.percentile(depth[depth > 0], 70))):
            place = (labels.affine @ [x, y, 0, 1])[:3]
            if all(np.linalg.norm(place - other[2]) > 28 for other in spots):
                spots.append((tissue, size, place))
                break
    return spots


def _with_lesions(phantom, spots, gain):
    """Without spots, the cortex of the left front quarter takes the gain."""
    by_name = {each.name: each for each in phantom.regions}

    def rates(tissue):
        return {"K1": gain * by_name[tissue].K1} | {k: getattr(by_name[tissue], k) for k in ("k2", "k3", "k4", "vB")}

    if spots:
        balls = [
            ball(f"lesion-{i}", place + phantom.centre_mm, size, **rates(tissue))
            for i, (tissue, size, place) in enumerate(spots)
        ]
        return replace(phantom, regions=(*phantom.regions, *balls))
    values, affine = phantom.label_map.values.copy(), phantom.label_map.affine
    index = np.argwhere(np.isin(values, (3, 42)))
    ras = index[:, ::-1] @ affine[:3, :3].T + affine[:3, 3] - phantom.centre_mm
    values[tuple(index[(ras[:, 0] < -15) & (ras[:, 1] > 0)].T)] = 999
    deficit = replace(by_name["cortex"], name="deficit", label=(999,), **rates("cortex"))
    return replace(phantom, label_map=replace(phantom.label_map, values=values), regions=(*phantom.regions, deficit))


def _masks(kind, spots, true, labels):
    y, x = np.indices(true.shape)
    ras = np.stack([x, y], -1) @ labels.affine[:2, :2].T + labels.affine[:2, 3]
    if not spots:
        yield "a 20 % deficit", true < 0
    for tissue, size, place in spots:
        yield f"{kind}, {tissue}, {size:2} mm", np.linalg.norm(ras - place[:2], axis=-1) < size / 2 + 2


def plain():
    """Objects without folds: the guided image's error away from edges, and overall, over the default's."""
    for phantom in ("cylinder", "brain-fdg-smooth", "nema-iq", "torso"):
        for counts in (3e5, 3e6):
            scan = petrecon.simulate(phantom, "hrplus-2d", counts=counts, frames=STATIC if phantom != "torso" else FEW)
            *images, _ = both(scan)
            labels, true = scan.truth.labels.values, scan.truth.image.values[-1]
            flat = (ndimage.maximum_filter(labels, 5) == ndimage.minimum_filter(labels, 5)) & (labels > 0)
            rough = [np.square(each.values[-1] - true)[flat].mean() for each in images]
            whole = [summary_mse(frame_mse(each, scan.truth), scan.truth) for each in images]
            ratios = f"{rough[1] / rough[0]:.2f} | {whole[1] / whole[0]:.2f}"
            print(f"| `{phantom}` | {counts / 1e6:g} M | {ratios} | {verdict(images[1])} |", flush=True)


def picture():
    scan = head_scan(9, "fdg", 3)
    default, guided, _ = both(scan)
    images = {
        "Truth": scan.truth.image.values[-1],
        "Default": default.values[-1],
        "The guide": guided.guide.values,
        "Guided": guided.values[-1],
    }
    figure = Figure(figsize=(9, 3), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, 4), images.items()):
        axes.imshow(
            values[0, 12:-12, 20:-20], cmap="magma", vmin=0, vmax=2.6 * values[scan.truth.labels.values > 0].mean()
        )
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(ROOT / "docs/guide.png", dpi=90)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {each.__name__: each for each in (heads, lesions, plain, picture)}
    for part in sys.argv[1:] or parts:
        parts[part]()
