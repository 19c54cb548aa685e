"""The change in B, and in the pair tables, when a few arrays join or leave a design."""

import numpy as np

from hpc_erto.linalg.lapack import times_lower

# The most that an update may change a variance by. Scores keep 8 digits up to here, and lose 2 to 3 with each decade.
_LARGEST_FACTOR = 1e3


def woodbury_turn(overlaps: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return T and the eigenvalues e, such that B − Fᵀ sign(e) F with F = TGB is B once some arrays have changed.

        (B⁻¹ + Gᵀ D G)⁻¹ = B − B Gᵀ (D + G B Gᵀ)⁻¹ G B

    `overlaps` has GBGᵀ in its lower triangle, and D holds the `signs`: 1 to join, −1 to leave. This is the
    Woodbury identity; for one array it is the Sherman-Morrison update of Loke et al. 2010, equation 4.
    """
    values, vectors = np.linalg.eigh(np.diag(signs) + overlaps)
    return (vectors / np.sqrt(np.abs(values))).T, values


def update_directions(rows: np.ndarray, signs: np.ndarray, factor: np.ndarray, metric: np.ndarray) -> np.ndarray:
    """Return the (rank, 2 · arrays) directions [p q] that update the pair tables.

        V ← V − a D aᵀ      U ← U − a D hᵀ − h D aᵀ      a = Sp      h = Sq      D = diag(signs)

    `rows` are the arrays that leave (sign −1) and then those that join (+1). `factor` and `metric` are the L⁻¹ and
    L⁻¹ M L⁻ᵀ of the design before. The result is NaN where the update would lose too many digits.
    """
    whitened = times_lower(rows, factor, transposed=True)
    # Both designs are positive definite, so the eigenvalues, in rising order, have those same signs.
    turn, values = woodbury_turn(whitened @ whitened.T, signs)
    if np.abs(np.log(np.abs(values) + 1e-300)).max() > np.log(_LARGEST_FACTOR):
        return np.full((len(factor), 2 * len(rows)), np.nan)
    turned = turn @ whitened
    weighted = turned @ metric
    weighted -= (weighted @ turned.T * signs / 2) @ turned
    return times_lower(np.vstack([turned, weighted]), factor).T
