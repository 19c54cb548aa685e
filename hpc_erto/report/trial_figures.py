"""A stored imaging trial, as a table and a picture."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from hpc_erto.formats.result import Result, reading_hdf5
from hpc_erto.report.drawing import Picture, PlotGrid, picture

FILE_NAME = "trial.h5"
_COLUMNS = {
    "readings": ("readings", "{:,.0f}"),
    "log_error": ("RMS error of ln ρ ↓", "{:.3f}"),
    "log_misfit": ("mean log misfit ↓", "{:.3f}"),
    "correlation": ("correlation ↑", "{:.3f}"),
    "structural_similarity": ("structural similarity ↑", "{:.3f}"),
    "model_rms": ("model RMS (Ωm) ↓", "{:.4g}"),
    "data_rms_percent": ("data RMS (%)", "{:.2f}"),
}


def stored_trial(folder: Path, result: Result) -> tuple[dict[str, dict[str, str]], list[Picture]]:
    """Return the table and the picture of the trial in a result's folder; they are empty if it has none."""
    if not (folder / FILE_NAME).exists():
        return {}, []
    with reading_hdf5(folder / FILE_NAME, "run `hpc-erto trial` again") as trial:
        grid, figures = PlotGrid.of(result, trial["x"], trial["y"], trial["depth"], trial["z"]), trial["figures"]
        images = {name: trial[name] for name in ("true", "conventional", "designed")}
    columns = {key: column for key, column in _COLUMNS.items() if key in figures["designed"]}  # older trials have fewer
    table = {
        name: {heading: style.format(figures[name][key]) for key, (heading, style) in columns.items()}
        for name in ("conventional", "designed")
    }

    if differences := figures.get("differences"):
        table["difference, with its 95 % interval"] = {
            heading: "{mean:+.3g} ({low:+.3g} to {high:+.3g})".format(**differences[key]) if key in differences else ""
            for key, (heading, _) in columns.items()
        }

    def draw(figure: Figure) -> str:
        true = images["true"]
        anomaly = np.abs(np.log(true / np.median(true, axis=(1, 2), keepdims=True))) > 0.1
        layers, rows, _ = np.nonzero(anomaly) if anomaly.any() else np.nonzero(true)
        cuts = sorted({int(np.quantile(np.unique(layers), share)) for share in (0.0, 0.4, 0.85)})
        row = int(np.median(rows[layers == layers.max()]))
        low, high = 0.9 * true.min(), 1.1 * true.max()
        grid.panels(figure, images, "resistivity (Ωm)", cuts, row, cmap="viridis", norm="log", vmin=low, vmax=high)
        return (
            f"Inverted with the {figures['norm'].upper()} norm from data with noise of "
            f"{figures['noise']['a']:.3g} Ω + {100 * figures['noise']['b']:.3g} %. The images are of the first run, "
            f"and the table is the mean of {len(figures['seeds']) * figures.get('models', 1)}. "
            f"{grid.exaggeration_note()}"
        )

    return table, [picture("trial", "", draw)]
