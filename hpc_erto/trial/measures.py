"""How near a recovered image is to the true model, by the papers' measures."""

import numpy as np
from scipy.ndimage import uniform_filter
from scipy.special import stdtrit

_WINDOW = 7  # as is usual for the structural similarity index
_STABILISER = 0.03**2 / 2  # its C₃


def image_measures(true: np.ndarray, recovered: np.ndarray) -> dict[str, float]:
    """Return how near two grids of resistivities are. All but the RMS, which is in Ωm, are of log₁₀ ρ."""
    x = np.log10(true)
    y = np.log10(recovered)
    return {
        "log_misfit": float(np.abs(x - y).mean()),
        "correlation": float(np.corrcoef(x.ravel(), y.ravel())[0, 1]) if np.ptp(x) and np.ptp(y) else 0.0,
        "structural_similarity": _structure(*((image - x.min()) / (np.ptp(x) or 1.0) for image in (x, y))),
        "model_rms": float(np.sqrt(np.mean((true - recovered) ** 2))),
    }


def log_error(true: np.ndarray, recovered: np.ndarray, shares: np.ndarray) -> float:
    """Return the RMS error of ln ρ over cells with these shares of the volume, which the expected error predicts."""
    return float(np.sqrt(shares @ np.log(recovered[: len(shares)] / true[: len(shares)]) ** 2))


def _structure(x: np.ndarray, y: np.ndarray) -> float:
    """Return the structure term (σ_xy + C) / (σ_x σ_y + C) of Qu et al. 2026, over the windows in which x varies.

    A window of uniform ground scores 1 whatever the image shows there, and would only dilute the mean.
    """

    def covariance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return uniform_filter(first * second, _WINDOW) - uniform_filter(first, _WINDOW) * uniform_filter(
            second, _WINDOW
        )

    variance_x = covariance(x, x).clip(0)
    variance_y = covariance(y, y).clip(0)
    terms = (covariance(x, y) + _STABILISER) / (np.sqrt(variance_x * variance_y) + _STABILISER)
    return float(terms[variance_x > 1e-9].mean()) if (variance_x > 1e-9).any() else 1.0


def interval(values: np.ndarray) -> dict[str, float]:
    """Return the mean, and the ends of its 95 % interval by Student's t."""
    half = stdtrit(len(values) - 1, 0.975) * np.std(values, ddof=1) / np.sqrt(len(values))
    return {"mean": float(np.mean(values)), "low": float(np.mean(values) - half), "high": float(np.mean(values) + half)}


def paired(ours: list[dict[str, float]], theirs: list[dict[str, float]], alike: int = 1) -> dict[str, dict[str, float]]:
    """Return ours less theirs for each measure, run for run. Each so many runs that are `alike` count as one."""
    keys = ("log_misfit", "correlation", "structural_similarity", "model_rms", "log_error")
    differences = np.array([[one[key] - other[key] for key in keys] for one, other in zip(ours, theirs, strict=True)])
    return dict(zip(keys, map(interval, differences.reshape(-1, alike, len(keys)).mean(axis=1).T), strict=True))
