"""What a user reads from the images of a study's noise draws, beside the same reading of its true image."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from studies import FALL, T_STAR_MIN, TASK

import petrecon
from petrecon.kernels.filters import gaussian_blur
from petrecon.kinetics.inputs.blood import blood_from_frames
from petrecon.simulation.scores import frame_mse, summary_mse

FILTERS_CELLS = (0.5, 0.75, 1.0, 1.3)  # of twice the scanner's blur: those among which OSEM's best is sought
SPOT_LEVEL = 0.5  # a false spot stands so far above an even body, as a share of the body's activity


def filtered(study, image, cells):
    fwhm_mm = cells * 2 * study.mean.psf_fwhm_mm
    return replace(image, values=gaussian_blur(image.values, fwhm_mm, image.voxel_size_mm))


def mse(study, images):
    truth = study.mean.truth
    return float(np.mean([summary_mse(frame_mse(each, truth), truth) for each in images]))


def _curves(study, image):
    return petrecon.tacs(image, study.mean.truth.labels)


def _fitted(curves, outcome):
    options = dict(outcome.options)
    if isinstance(region := options.get("input"), str):
        options["input"] = blood_from_frames(curves.frames, curves[region], curves.unit)
    return petrecon.fit(curves, outcome.model, **options).table()


def outcomes(study, images):
    """By (parameter, region): the draws' relative errors, and the relative errors that their fits state."""
    found, curves = {}, [_curves(study, each) for each in (study.mean.truth.image, *images)]
    for outcome in study.outcomes:
        regions = [name for name in outcome.regions if name in curves[0].names]
        true, *tables = (_fitted(each, outcome) for each in curves)
        for name in outcome.parameters:
            for region in regions:
                row = true["region"].index(region)
                values, stated = (np.array([each[key][row] for each in tables]) for key in (name, f"{name}_se"))
                found[name, region] = values / true[name][row] - 1, stated / true[name][row]
    return found


def response(study, images, at_rest):
    """The share of the task's fall that the left striatum's curve shows, against the same draws without the task."""
    during = slice(TASK[0] - 1, TASK[1])
    task, rest = (sum(_curves(study, each)["task"][during].sum() for each in own) for own in (images, at_rest))
    return (1 - task / rest) / FALL


def blood(study, images):
    """The last third of the frames in a cavity, over the truth: in the images themselves, and through `tacs`."""
    truth = study.mean.truth
    cavity, late = _mask(study, "cavity"), slice(-len(truth.image.values) // 3, None)
    true = truth.image.values[late, cavity].mean()
    in_image = np.mean([each.values[late, cavity].mean() for each in images])
    return in_image / true, np.mean([_curves(study, each)["cavity"][late].mean() for each in images]) / true


def _mask(study, name):
    labels = study.mean.truth.labels
    return np.isin(labels.values, [label for label, own in labels.names.items() if own == name])


def lesions(study):
    """Each one's mask, by its name."""
    return {name: _mask(study, name) for name in study.mean.truth.labels.names.values() if " mm, " in name}


def ki_map(study, image):
    """Patlak's slope, which is linear in the image."""
    fit = petrecon.fit(image, "patlak", input=study.mean.truth.blood, t_star_min=T_STAR_MIN)
    return np.nan_to_num(fit["Ki"])


def _clear_of_lesions(study, cells):
    labels, masks = study.mean.truth.labels, list(lesions(study).values())
    if not masks:
        return np.ones(labels.values.shape, bool)
    apart_mm = ndimage.distance_transform_edt(~np.any(masks, axis=0), labels.voxel_size_mm)
    return apart_mm > cells * 2 * study.mean.psf_fwhm_mm


def contrasts(study, maps):
    """(draw, lesion): the share of each lesion's contrast in Ki that the maps keep."""
    masks, body = lesions(study).values(), _mask(study, "body") & _clear_of_lesions(study, 1)
    body &= ndimage.binary_erosion(study.mean.truth.labels.values[0] > 0, iterations=4)
    every = [ki_map(study, study.mean.truth.image), *maps]
    true, *found = ([each[mask].mean() - each[body].mean() for mask in masks] for each in every)
    return np.divide(found, true)


def _peaks(study, values):
    """The heights of the local maxima that are clear of the lesions, in the body, at its edge or in the air."""
    is_peak = (values == ndimage.maximum_filter(values, 5)) & (values > 0)
    return values[is_peak & _clear_of_lesions(study, 1)]


def found(study, maps):
    """(draw, lesion): whether its highest value is above the level that gives one false mark per map."""
    level = np.sort(np.concatenate([_peaks(study, each) for each in maps]))[-len(maps) - 1]
    return np.array([[each[mask].max() > level for mask in lesions(study).values()] for each in maps])


def false_spots(study, images):
    """Per image of an even body, in its last frame: peaks that stand half of the body's activity above the truth."""
    true = study.mean.truth.image.values[-1]
    nearby = ndimage.maximum_filter(true, 5)
    excess = (each.values[-1] - nearby for each in images)
    return np.mean([(_peaks(study, each) > SPOT_LEVEL * np.median(true[true > 0])).sum() for each in excess])
