"""The change in the pair tables when a few arrays join or leave a design."""

import numpy as np

from hpc_erto.compute.arrays import Array, beside, namespace
from hpc_erto.compute.linalg import dense

# The most that an update may change a variance by. Scores keep 8 digits up to here, and lose 2 to 3 with each decade.
LARGEST_FACTOR = 1e3


def _turn(overlaps: Array, signs: np.ndarray) -> tuple[Array, Array]:
    """Return T and the eigenvalues e, such that B − Fᵀ sign(e) F with F = TGB is B once some arrays have changed.

        (B⁻¹ + Gᵀ D G)⁻¹ = B − B Gᵀ (D + G B Gᵀ)⁻¹ G B

    `overlaps` is GBGᵀ, which this overwrites, and D holds the `signs`: 1 to join, −1 to leave. This is the
    Woodbury identity; for one array it is the Sherman-Morrison update of Loke et al. 2010, equation 4.
    """
    xp = namespace(overlaps)
    values, vectors = xp.linalg.eigh(dense.plus_diagonal(overlaps, signs))
    return (vectors / xp.sqrt(xp.abs(values))).T, values


def update_directions(rows: Array, signs: np.ndarray, factor: Array, metric: Array) -> tuple[Array, Array]:
    """Return the (rank, 2 · arrays) directions [p q] that update the pair tables, and the factors on some variances.

        V ← V − a D aᵀ      U ← U − a D hᵀ − h D aᵀ      a = Sp      h = Sq      D = diag(signs)

    `rows` are the arrays that leave (sign −1) and then those that join (+1). `factor` and `metric` are the L⁻¹ and
    L⁻¹ M L⁻ᵀ of the design before. The update loses too many digits if a factor is beyond LARGEST_FACTOR either way.
    """
    xp = namespace(rows)
    whitened = dense.lower_times(factor, rows.T).T
    # Both designs are positive definite, so the eigenvalues, in rising order, have those same signs.
    turn, values = _turn(whitened @ whitened.T, signs)
    turned = turn @ whitened
    weighted = turned @ metric
    weighted -= (weighted @ turned.T * beside(rows, signs / 2)) @ turned
    return dense.lower_times(factor, xp.concatenate([turned, weighted]).T, transposed=True), xp.abs(values)
