"""What `.plot()` draws."""

from typing import Any

import numpy as np

from petrecon.data import Blood, DynamicImage, Scan, Tacs, Volume
from petrecon.errors import InputError
from petrecon.io.formats.histogram import CountRate
from petrecon.kinetics import Fit
from petrecon.proximal import Result
from petrecon.report.comparison_figures import images_figure
from petrecon.report.drawing import (
    COLOURS,
    Figure,
    busiest_plane,
    display_range,
    knows_sides,
    log_y,
    panels,
    show_plane,
    styled,
    upright,
)
from petrecon.report.fit_figures import fit_figures
from petrecon.simulation import Comparison


def _scan(scan: Scan) -> Figure:
    figure, (left, right) = panels(2, size=(4.8, 3))
    left.plot(np.arange(scan.n_frames) + 1, scan.counts.totals, "o-")
    left.set(xlabel="frame", ylabel="counts", ylim=(0, None))
    last = scan.counts.sparse(scan.n_frames - 1).dense(scan.layout.shape[-3:]).sum(axis=0)
    figure.colorbar(right.imshow(last, cmap=COLOURS, aspect="auto"), ax=right, label="counts")
    right.set(title="last frame, all planes", xlabel="bin", ylabel="view")
    return figure


def _image(image: DynamicImage, frames: list[int] | None = None, plane: int | None = None) -> Figure:
    """`frames` count from 0, as the array's do; `plane` counts from the feet."""
    frames = frames or sorted(set(np.linspace(len(image.values) / 5, len(image.values) - 1, 4).astype(int).tolist()))
    plane = busiest_plane(upright(image.values[-1], image.affine)[0]) if plane is None else plane
    figure, axes = panels(len(frames), size=(3.2, 2.8))
    for each, t in zip(axes, frames):
        when = f", {image.frames.start_s[t]:g} to {image.frames.end_s[t]:g} s" if image.frames else ""
        picture = show_plane(
            each,
            image.values[t],
            image.affine,
            f"frame {t % len(image.values) + 1}{when}",
            display_range(image.values[t]),
            plane,
            sides_known=knows_sides(image.metadata),
        )
        figure.colorbar(picture, ax=each, label=image.unit, shrink=0.75)
    return figure


def _volume(volume: Volume, plane: int | None = None) -> Figure:
    figure, (axes,) = panels(1, size=(4.2, 3.5))
    figure.colorbar(
        show_plane(axes, volume.values, volume.affine, "", display_range(volume.values), plane),
        ax=axes,
        label=volume.unit,
    )
    return figure


def _tacs(curves: Tacs) -> Figure:
    figure, (axes,) = panels(1, size=(7, 3.5))
    lines = axes.plot(curves.frames.mid_s / 60, curves.values.T, "o-")
    axes.set(xlabel="time (min)", ylabel=curves.unit or "activity")
    axes.legend(lines[:12], [name[:24] for name in curves.names[:12]], loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _blood(blood: Blood) -> Figure:
    figure, axes = panels(len(blood.curves), 3, (3.6, 2.6))
    for each, (name, (time_s, values)) in zip(axes, blood.curves.items()):
        each.plot(time_s / 60, values, ".-")
        each.set(
            title=name.replace("_", " "), xlabel="time (min)", ylabel=blood.unit if name in Blood.ACTIVITIES else ""
        )
    return figure


def _count_rate(rate: CountRate) -> Figure:
    figure, (axes,) = panels(1, size=(8, 3.5))
    axes.plot(rate.frames.mid_s, rate.prompts_per_s, label="prompts")
    axes.plot(rate.frames.mid_s, rate.delayeds_per_s, label="delayeds")
    if rate.arrival_s is not None:
        axes.axvline(rate.arrival_s, color="0.5", linestyle=":", label=f"tracer arrives, {rate.arrival_s:g} s")
    axes.set(xlabel="time from the start of the scan (s)", ylabel="counts/s", ylim=(0, None))
    axes.legend()
    return figure


def _solver(result: Result) -> Figure:
    figure, (axes,) = panels(1, size=(4.5, 3))
    axes.plot(np.arange(len(result.residuals)) + 1, result.residuals)
    log_y(axes)
    axes.set(xlabel="iteration", ylabel="residual", title=result.reason)
    return figure


@styled
def plot(thing: Any, **options: Any) -> Figure:
    draw: dict[type, Any] = {
        Scan: _scan,
        DynamicImage: _image,
        Volume: _volume,
        Tacs: _tacs,
        Blood: _blood,
        CountRate: _count_rate,
    }
    draw |= {Result: _solver, Comparison: images_figure, Fit: lambda fit: fit_figures(fit, 1)[0]}
    if type(thing) not in draw:
        raise InputError("this file has nothing to draw; drop --plot")
    return draw[type(thing)](thing, **options)
