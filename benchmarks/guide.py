"""The learned guide against the default, on heads and scanners that it was not trained on.

python benchmarks/guide.py [2d] [3d] [heads] [protocols] [hrplus] [times] [lesions] [plain] [picture]

All of it takes about an hour. The guide was trained on heads 1 to 8, and designed on those and head 12.
Times are CPU times: set NUMBA_NUM_THREADS and OMP_NUM_THREADS to 1, or waiting threads count too.
"""

import sys
import time
import warnings
from dataclasses import replace
from itertools import product

import numpy as np
from heads import SCANNER, head
from matplotlib.figure import Figure
from measuring import ROOT
from scenes import FEW, STATIC, USUAL, ball, measured, scanner
from scipy import ndimage

import petrecon
from petrecon.reconstruction import Choices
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


def both_unchecked(scan):
    """The default's image, and the guided one even where held-out counts would reject it."""
    default = petrecon.reconstruct(replace(scan, truth=None))
    choices = replace(Choices.of(default), uses_guide=True)
    return default, petrecon.reconstruct(replace(scan, truth=None), anatomy="learned", choices=choices)


def head_scan(number, tracer, level, *, is_3d=False, frames=FEW, tof=False, model=None):
    """`level` multiplies a usual scan's counts."""
    counts = level * (8e6 if is_3d else 1e6) * (1 if tracer == "fdg" else 0.25)
    phantom = load_phantom(f"head-{tracer}", labels=head(number))
    options = {"tof": tof} if is_3d and not model else {"fov_mm": 256}
    return petrecon.simulate(
        phantom, model or (SCANNER if is_3d else "hrplus-2d"), counts=counts, frames=frames, seed=number, **options
    )


def verdict(image):
    guide = image.metadata["petrecon"]["weights"]["guide"]
    grounds = f"{guide['lead']:+.1f}" if "lead" in guide else guide["reason"]
    return f"{'used' if guide['used'] else 'not used'} ({grounds})"


def _compare(cases, is_3d):
    """Cases are (head, tracer, level, options)."""
    both(head_scan(9, "fdg", 0.1, is_3d=is_3d, frames="1x600,1x3000"))  # so that no time goes into loading
    print("| Head | Tracer | Counts | MSE / default | The worst frame's | Time / default | Guide |")
    found = []
    for number, tracer, level, options in cases:
        scan = head_scan(number, tracer, level, is_3d=is_3d, **options)
        *images, time_ratio = both(scan)
        errors = [frame_mse(each, scan.truth) for each in images]
        (plain, guided), by_frame = (summary_mse(each, scan.truth) for each in errors), errors[1] / errors[0]
        kind = f"{tracer}, {2 + is_3d}D{', TOF' * options.get('tof', 0)}, {scan.n_frames} frames"
        words = f"{number} | {kind} | {scan.counts.totals.sum() / 1e6:.0f} M"
        ratios = f"{guided / plain:.3f} | {by_frame.max():.2f} (frame {by_frame.argmax() + 1}) | {time_ratio:.2f}"
        print(f"| {words} | {ratios} | {verdict(images[1])} |", flush=True)
        found.append((guided / plain, time_ratio))
    print("MSE and time: means", np.mean(found, axis=0).round(3), "and worst", np.max(found, axis=0).round(3))


def heads(is_3d):
    _compare(product((9, 10, 11), ("fdg", "raclopride"), (0.3, 3), [{}]), is_3d)


def protocols(is_3d):
    """Static scans, sixteen frames and, in 3D, TOF."""
    cases = [(12, "fdg", level, {"frames": STATIC}) for level in (1, 10)] + [(12, "fdg", 1, {"frames": USUAL})]
    _compare(cases + [(12, "raclopride", 1, {"tof": True})] * is_3d, is_3d)


def hrplus(is_3d):
    """A real scanner's geometry, with finer voxels. Its 2D mode is the scanner of the other parts."""
    if is_3d:
        _compare([(12, "fdg", 10, {"frames": STATIC, "model": "hrplus"})], is_3d)


def times(is_3d):
    """The median of five ratios, since a shared machine's speed drifts from one run to the next."""
    for frames in (STATIC, FEW):
        scan = head_scan(11, "fdg", 3, is_3d=is_3d, frames=frames)
        ratios = [both(scan)[2] for _ in range(5)]
        print(f"{scan.n_frames} frames: {np.median(ratios):.2f} of the default's time, from", np.round(ratios, 2))


def lesions(is_3d):
    for tracer, counts in product(("fdg", "raclopride"), (4e6, 4e7) if is_3d else (3e5, 3e6)):
        print(f"{tracer}, {counts / 1e6:g} M", flush=True)
        _lesions(is_3d, tracer, counts)


class SharedEvents:
    """Poisson draws that share as many of the first one's events as they can, so differences have little noise."""

    def __init__(self, rng):
        self._rng, self._first = rng, None

    def poisson(self, means):
        self._first = self._first or (means, self._rng.poisson(means))
        first_means, counts = self._first
        kept = self._rng.binomial(counts, np.minimum(means / first_means, 1))
        return kept + self._rng.poisson(np.maximum(means - first_means, 0))


def _lesions(is_3d, tracer, counts):
    """The change that lesions make to the image, over the same scan without them: guided over the default's."""
    kept = {}
    for number in (9, 10, 11, 12):
        phantom = replace(load_phantom(f"head-{tracer}", labels=head(number)), frames=petrecon.Frames.parse(STATIC))
        phantom = replace(phantom, centre_mm=np.add(phantom.centre_mm, (0, 0, 30)))
        model, rng = scanner(250, 4.5, rings=10 if is_3d else 1), np.random.default_rng(number)
        events = SharedEvents(rng)
        healthy = measured(phantom, model, counts, events)
        labels, before = healthy.truth.labels, both_unchecked(healthy)
        for kind, gain in (("hot", 2.5), ("cold", 0.25), ("deficit", 0.8)):
            spots = _spots(labels, rng) if kind != "deficit" else []
            scan = measured(_with_lesions(phantom, spots, gain), model, counts, events)
            true, images = (scan.truth.image.values - healthy.truth.image.values)[0], both_unchecked(scan)
            changes = [(after.values - first.values)[0] for after, first in zip(images, before)]
            for key, mask in _masks(kind, spots, true, labels):
                kept.setdefault(key, []).append(
                    [(each * true)[mask].sum() / np.square(true[mask]).sum() for each in changes]
                )
    for key, values in sorted(kept.items()):
        plain, guided = np.mean(values, axis=0)
        print(f"{key}: the default keeps {plain:.2f} and the guided {guided:.2f}, or {guided / plain:.3f} of that")


def _spots(labels, rng):
    """Three sizes in each tissue, in the middle plane and 28 mm apart or more: (tissue, diameter, RAS mm).

    There are more of the smallest, whose contrast is the noisiest.
    """
    spots, z, by_name = [], len(labels.values) // 2, {name: label for label, name in labels.names.items()}
    for size, tissue in product((15, 10, 6, 6, 6), ("white", "cortex")):
        depth = ndimage.distance_transform_edt(labels.values[z] == by_name[tissue])
        for y, x in rng.permutation(np.argwhere(depth >= np.percentile(depth[depth > 0], 70))):
            place = (labels.affine @ [x, y, z, 1])[:3]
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
    ras = np.stack(np.indices(true.shape)[::-1], -1) @ labels.affine[:3, :3].T + labels.affine[:3, 3]
    if not spots:
        yield "a 20 % deficit", true < 0
    for tissue, size, place in spots:
        yield f"{kind}, {tissue}, {size:2} mm", np.linalg.norm(ras - place, axis=-1) < size / 2 + 2


def plain(is_3d):
    """Objects without folds: the guided image's error away from edges, and overall, over the default's."""
    for phantom in ("cylinder", "brain-fdg-smooth") + ("nema-iq", "torso") * (not is_3d):
        for counts in (3e6, 3e7) if is_3d else (3e5, 3e6):
            options = {"counts": counts, "frames": FEW if phantom == "torso" else STATIC, "tof": False}
            scan = petrecon.simulate(phantom, SCANNER if is_3d else "hrplus-2d", **options)
            *images, _ = both(scan)
            labels, true = scan.truth.labels.values, scan.truth.image.values[-1]
            flat = (ndimage.maximum_filter(labels, 5) == ndimage.minimum_filter(labels, 5)) & (labels > 0)
            rough = [np.square(each.values[-1] - true)[flat].mean() for each in images]
            whole = [summary_mse(frame_mse(each, scan.truth), scan.truth) for each in images]
            ratios = f"{rough[1] / rough[0]:.2f} | {whole[1] / whole[0]:.2f}"
            print(f"| `{phantom}` | {counts / 1e6:g} M | {ratios} | {verdict(images[1])} |", flush=True)


def picture(is_3d):
    if not is_3d:
        return
    scan = head_scan(9, "fdg", 3, is_3d=True)
    default, guided, _ = both(scan)
    images = {
        "Truth": scan.truth.image.values[-1],
        "Default": default.values[-1],
        "The guide": guided.guide.values,
        "Guided": guided.values[-1],
    }
    figure = Figure(figsize=(9, 5.8), layout="constrained")
    for column, (title, values) in zip(figure.subplots(2, 4).T, images.items()):
        column[0].set_title(title)
        for axes, z in zip(column, (12, 22)):
            top = 3.3 * values[scan.truth.labels.values > 0].mean()
            axes.imshow(values[z, 6:-6, 13:-13], cmap="magma", vmin=0, vmax=top, interpolation="lanczos")
            axes.set(xticks=[], yticks=[])
    figure.savefig(ROOT / "docs/guide.png", dpi=90)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {each.__name__: each for each in (heads, protocols, hrplus, times, lesions, plain, picture)}
    for axes, part in product(*([name for name in all_ if name in sys.argv] or all_ for all_ in (("2d", "3d"), parts))):
        print(f"{part}, {axes}", flush=True)
        parts[part](axes == "3d")
