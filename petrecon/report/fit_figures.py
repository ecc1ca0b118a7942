"""Figures of kinetic fits."""

from pathlib import Path

import numpy as np

from petrecon.kinetics import Fit
from petrecon.report.drawing import Figure, cells, display_range, knows_sides, panels, show_plane, styled

REGIONS_PER_FIGURE = 12
_MAX_FIGURES = 20
_SHEET_COLUMNS, _REGIONS_PER_SHEET = 8, 64
# Fixed margins: working them out takes longer than the fits do.
_PLACES = {"height_ratios": [3, 1], "left": 0.24, "right": 0.96, "top": 0.86, "bottom": 0.15, "hspace": 0.12}


@styled
def region_figure(result: Fit, regions: list[str]) -> Figure:
    """Data, fit and residuals. Frames that were left out are hollow."""
    figure, parts = cells(len(regions), 3, (3.5, 3.0), layout=None)
    used, is_plot = result.weights > 0, result.axes[1] != "activity"
    for part, region in zip(parts, regions):
        each, (top, below) = result.regions[region], part.subplots(2, sharex=True, gridspec_kw=_PLACES)
        # Before the tracer arrives, the ratios of a Patlak or Logan plot fly off.
        shown = (
            used
            | ((np.abs(each.x) <= np.abs(each.x[used]).max()) & (np.abs(each.y) <= 1.5 * np.abs(each.y[used]).max()))
            if is_plot
            else np.ones_like(used)
        )
        top.plot(each.x[used], each.y[used], "o", color="C0")
        top.plot(each.x[shown & ~used], each.y[shown & ~used], "o", color="C0", fillstyle="none")
        top.plot(each.x[used], each.fitted[used], color="C3")
        top.set(
            title=region[:30] + (f"\n{'; '.join(each.flags)[:50]}" if each.flags else ""),
            ylabel=result.axes[1] if is_plot else result.settings["unit"] or "activity",
        )
        top.locator_params(nbins=4)
        below.locator_params("y", nbins=2)
        below.axhline(0, color="0.6", linewidth=0.8)
        below.plot(each.x[used], (each.y - each.fitted)[used], "o", color="C0")
        below.set(xlabel=result.axes[0], ylabel="residual")
    return figure


@styled
def region_sheet(result: Fit, regions: list[str]) -> Figure:
    """Many regions as small plots, each scaled to the frames that were fitted. They share one pair of axes, since
    laying out ticks for each takes thirty times as long as the fits do."""
    figure, parts = cells(1, 1, (1.9 * _SHEET_COLUMNS, 0.4 + 1.3 * -(-len(regions) // _SHEET_COLUMNS)), layout=None)
    axes, used = parts[0].add_axes((0.01, 0.01, 0.98, 0.98)), result.weights > 0
    points, lines = [], []
    for i, region in enumerate(regions):
        each, (row, column) = result.regions[region], divmod(i, _SHEET_COLUMNS)
        x, y = each.x[used], np.array([each.y[used], each.fitted[used]])
        peak = float(np.abs(np.nan_to_num(y[0])).max()) or 1.0
        x, y = column + 0.88 * x / (np.abs(np.nan_to_num(x)).max() or 1), 0.62 * np.clip(y / peak, -0.1, 1.1) - row
        points.append([x, y[0]])
        lines.append([np.r_[x, np.nan], np.r_[y[1], np.nan]])
        title = f"{region[:26]}\n{'; '.join(each.flags)[:26] or f'up to {peak:.3g}'}"
        axes.text(column, 0.7 - row, title, fontsize=7, color="C3" if each.flags else "black")
    axes.plot(*np.hstack(points), "o", color="C0", markersize=2)
    axes.plot(*np.hstack(lines), color="C3", linewidth=1)
    axes.text(0, 1.05, f"{result.axes[1]} against {result.axes[0]}", fontsize=9)
    axes.set(xlim=(-0.05, _SHEET_COLUMNS), ylim=(-row - 0.1, 1.25))
    axes.set_axis_off()
    return figure


@styled
def maps_figure(result: Fit) -> Figure:
    figure, axes = panels(len(result.parameters), size=(3.4, 3.0))
    for each, name in zip(axes, result.parameters):
        volume = result.map(name)
        figure.colorbar(
            show_plane(
                each,
                volume.values,
                volume.affine,
                name,
                display_range(volume.values),
                sides_known=knows_sides(result.settings),
            ),
            ax=each,
            label=volume.unit,
            shrink=0.8,
        )
    return figure


def fit_figures(result: Fit, most: int = _MAX_FIGURES) -> list[Figure]:
    regions = list(result.regions)
    if not regions:
        return [maps_figure(result)]
    is_few = len(regions) <= 2 * REGIONS_PER_FIGURE
    draw, step = (region_figure, REGIONS_PER_FIGURE) if is_few else (region_sheet, _REGIONS_PER_SHEET)
    return [draw(result, regions[i : i + step]) for i in range(0, len(regions), step)[:most]]


def save_fit_figures(result: Fit, folder: Path) -> None:
    for i, figure in enumerate(fit_figures(result), 1):
        figure.savefig(folder / f"{'fits' if result.regions else 'maps'}{f'-{i}' * (i > 1)}.png", dpi=90)
