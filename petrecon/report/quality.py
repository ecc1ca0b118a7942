"""A reconstruction's record, as a figure for quality control."""

from typing import Any

import numpy as np

from petrecon.report.drawing import Figure, log_y, panels, styled


@styled
def quality_figure(record: dict[str, Any]) -> Figure:
    parts = [key for key in ("counts", "profiles", "residuals", "time_basis") if record.get(key)]
    if "time_basis" in parts and len(record["time_basis"]["amplitudes"]) == 1:
        parts.remove("time_basis")
    weights = record.get("weights", {})
    figure, axes = panels(len(parts) + ("trials" in weights) + ("time_basis" in parts), 3, (3.5, 2.6))
    panel = iter(axes)
    if "counts" in parts:
        each = next(panel)
        each.bar(np.arange(len(record["counts"])) + 1, record["counts"])
        each.set(title="Counts per frame", xlabel="frame")
        each.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    if "profiles" in parts:
        each, profile = next(panel), record["profiles"]
        each.plot(profile["radial_mm"], profile["measured"], ".", color="0.55", label="measured")
        for name, colour in (("modelled", "C3"), ("background", "C0")):
            each.plot(profile["radial_mm"], profile[name], color=colour, linewidth=1, label=name)
        each.set(title="Sinogram profile, first views", xlabel="radial position (mm)", ylabel="counts")
        each.legend(fontsize=7)
    if "residuals" in parts:
        each = next(panel)
        each.plot(np.arange(len(record["residuals"])) + 1, np.maximum(record["residuals"], 1e-12))
        each.axhline(record["tolerance"] or np.nan, color="0.5", linestyle=":")
        log_y(each)
        each.set(title=f"Convergence: {record['stopped']}", xlabel="iteration", ylabel="residual")
    if "time_basis" in parts:
        each, basis = next(panel), record["time_basis"]
        each.plot(np.arange(len(basis["components"][0])) + 1, np.transpose(basis["components"]), ".-")
        each.set(title="Time basis: signal components", xlabel="pool of frames" if "pools" in record else "frame")
        each.xaxis.get_major_locator().set_params(integer=True)
        each = next(panel)
        each.bar(
            np.arange(len(basis["amplitudes"])) + 1,
            basis["amplitudes"],
            color=[f"C{k}" if k < basis["rank"] else "0.7" for k in range(len(basis["amplitudes"]))],
        )
        log_y(each)
        each.set(title="Their amplitudes, in noise units", xlabel="component")
        each.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    if "trials" in weights:
        each, order = next(panel), np.argsort(weights["trials"])
        each.plot(
            np.array(weights["trials"])[order],
            np.array(weights["held_out_divergence"])[order] - min(weights["held_out_divergence"]),
            "o-",
        )
        each.axvline(weights["factor"], color="0.5", linestyle=":")
        each.set(title="Held-out misfit, and the choice", xlabel="factor on the rule's weights")
    return figure
