"""Figures of methods side by side."""

from typing import Any

import numpy as np

from petrecon.report.drawing import (
    Figure,
    busiest_plane,
    cells,
    display_range,
    knows_sides,
    log_y,
    method_colours,
    panels,
    show_plane,
    styled,
    upright,
)
from petrecon.simulation import Comparison
from petrecon.simulation.scores import arrived, region_curves

_MAX_REGIONS = 12
_LONGEST_BAR = 40  # per cent


def _bars(axes: Any, places: np.ndarray, percent: np.ndarray, height: float, **style: Any) -> None:
    """A bar that is cut short has its value written on it, and a missing one says why."""
    axes.barh(places, np.nan_to_num(percent).clip(-_LONGEST_BAR, _LONGEST_BAR), height, **style)
    for place, value in zip(places, percent):
        if not abs(value) <= _LONGEST_BAR:
            text = f"{value:+.0f} %" if np.isfinite(value) else "no true activity"
            x = np.clip(np.nan_to_num(value), -_LONGEST_BAR, _LONGEST_BAR)
            axes.text(x, place, text, fontsize=6, va="center", ha="right" if x > 0 else "left")


@styled
def images_figure(comparison: Comparison) -> Figure:
    """An early frame and the last, each on one colour scale."""
    images = ({"truth": comparison.truth.image} if comparison.truth else {}) | {
        name: each.image for name, each in comparison.methods.items()
    }
    first = next(iter(images.values()))
    frames, plane = (
        sorted({len(first.values) // 5, len(first.values) - 1}),
        busiest_plane(upright(first.values[-1], first.affine)[0]),
    )
    figure, rows = cells(len(frames), 1, (2.6 * len(images) + 0.9, 2.9))
    for row, t in zip(rows, frames):
        in_row, limits = row.subplots(1, len(images), squeeze=False)[0], display_range(first.values[t])
        for each, (name, image) in zip(in_row, images.items()):
            picture = show_plane(
                each,
                image.values[t],
                image.affine,
                f"{name}, frame {t + 1}",
                limits,
                plane,
                sides_known=knows_sides(image.metadata),
            )
        row.colorbar(picture, ax=in_row, label=first.unit, shrink=0.8)
    return figure


@styled
def comparison_figures(comparison: Comparison) -> dict[str, Figure]:
    figures, truth, methods = {"images": images_figure(comparison)}, comparison.truth, comparison.methods
    if truth is None or truth.image.frames is None:
        return figures
    after, minutes, colours = arrived(truth), truth.image.frames.mid_s / 60, method_colours(methods)
    figures["errors"], (left, right) = panels(2, size=(5, 3))
    for name, each in methods.items():
        left.plot(np.flatnonzero(after) + 1, each.mse.mean(axis=0)[after], "o-", color=colours[name], label=name)
        right.plot(np.flatnonzero(after) + 1, each.ssim.mean(axis=0)[after], "o-", color=colours[name])
    log_y(left)
    left.set(xlabel="frame", ylabel="MSE, (Bq/mL)²")
    right.set(xlabel="frame", ylabel="SSIM")
    left.legend()

    true = dict(list(region_curves(truth.image, truth).items())[-_MAX_REGIONS:])
    figures["curves"], axes = panels(len(true), 3, (3.4, 2.3))
    for each_axes, (region, curve) in zip(axes, true.items()):
        for name, each in methods.items():
            each_axes.plot(minutes, each.curves[region].mean(axis=0), color=colours[name], label=name)
        each_axes.plot(minutes, curve, "ko", label="truth")
        each_axes.set(title=region[:30], xlabel="time (min)", ylabel="Bq/mL")
    axes[0].legend()
    places, level = np.arange(len(true)), np.array([curve[after].mean() for curve in true.values()])
    level = np.where(level > 0, level, np.nan)
    several = len(next(iter(methods.values())).mse) > 1
    figures["bias"], axes = panels(1 + several, size=(5, 3.4))
    for i, (name, each) in enumerate(methods.items()):
        draws = np.array([each.curves[region][:, after] for region in true])
        where, height = places + 0.8 * (i + 0.5) / len(methods) - 0.4, 0.8 / len(methods)
        _bars(axes[0], where, 100 * (draws.mean(axis=(1, 2)) / level - 1), height, color=colours[name], label=name)
        if several:
            _bars(
                axes[1],
                where,
                100 * np.sqrt(draws.var(axis=1, ddof=1).mean(axis=1)) / level,
                height,
                color=colours[name],
            )
    for each_axes, what in zip(axes, ("bias of the region's mean", "its standard deviation over noise draws")):
        each_axes.set(yticks=places, yticklabels=[region[:20] for region in true], xlabel=f"{what} (%)")
    axes[0].legend()
    return figures
