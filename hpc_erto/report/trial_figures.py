"""A stored imaging trial, as a table and a picture."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from hpc_erto.formats.result import Result, reading_hdf5
from hpc_erto.report.drawing import Picture, PlotGrid, picture
from hpc_erto.report.tables import Table

FILE_NAME = "trial.h5"
_MEASURES = {
    "log_error": ("RMS error of ln ρ ↓", ".3f"),
    "log_misfit": ("mean log misfit ↓", ".3f"),
    "correlation": ("correlation ↑", ".3f"),
    "structural_similarity": ("structural similarity ↑", ".3f"),
    "model_rms": ("model RMS (Ωm) ↓", ".4g"),
    "data_rms_percent": ("data RMS (%)", ".2f"),
    "readings": ("readings", ",.0f"),
}


class ShownTrial(NamedTuple):
    """A trial as the report shows it."""

    table: Table
    picture: Picture


def _table(figures: dict[str, Any]) -> Table:
    table = {}
    for key, (name, style) in _MEASURES.items():
        if key in figures["designed"]:  # older trials have fewer
            usual = figures["conventional"][key]
            own = figures["designed"][key]
            difference = format(own - usual, f"+z{style}")
            if interval := figures.get("differences", {}).get(key):
                difference += " ({low:+.2g} to {high:+.2g})".format(**interval)
            table[name] = {
                "conventional": format(usual, style),
                "designed": format(own, style),
                "difference": difference,
            }
    return table


def _runs(figures: dict[str, Any]) -> str:
    if (runs := len(figures["seeds"]) * figures.get("models", 1)) == 1:
        return "This is one model and one draw of the noise, so either survey may win by chance."
    return f"The images are of the first run. The table has the means of {runs}, and 95 % intervals in brackets."


def stored_trial(folder: Path, result: Result) -> ShownTrial | None:
    """Return the trial in a result's folder, if it has one."""
    if not (folder / FILE_NAME).exists():
        return None
    with reading_hdf5(folder / FILE_NAME, "run `hpc-erto trial` again") as trial:
        grid = PlotGrid.of(result, trial["x"], trial["y"], trial["depth"], trial["z"])
        figures = trial["figures"]
        images = {name: trial[name] for name in ("true", "conventional", "designed")}

    def draw(figure: Figure) -> str:
        true = images["true"]
        anomaly = np.abs(np.log(true / np.median(true, axis=(1, 2), keepdims=True))) > 0.1
        layers, rows, _ = np.nonzero(anomaly) if anomaly.any() else np.nonzero(true)
        cuts = sorted({int(np.quantile(np.unique(layers), share)) for share in (0.0, 0.4, 0.85)})
        row = int(np.median(rows[layers == layers.max()]))
        low = 0.9 * true.min()
        high = 1.1 * true.max()
        grid.panels(figure, images, "resistivity (Ωm)", cuts, row, cmap="viridis", norm="log", vmin=low, vmax=high)
        return (
            f"Both surveys were simulated over the true model with a noise of {figures['noise']['a']:.3g} Ω + "
            f"{100 * figures['noise']['b']:.3g} %, and inverted alike. "
            f"{_runs(figures)} {grid.exaggeration_note()}"
        )

    return ShownTrial(_table(figures), picture("trial", "", draw))
