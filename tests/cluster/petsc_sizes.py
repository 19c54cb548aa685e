"""A program for each rank: PETSc's factors beside NumPy's, at the sizes that it is given. It prints the errors."""

import json
import sys
from contextlib import suppress

import numpy as np
from scipy import sparse

from hpc_erto.compute.batches import spans
from hpc_erto.compute.linalg.solvers import Solver
from hpc_erto.compute.mpi.connect import connect


def errors(ranks, solver, size):
    rows = np.random.default_rng(size).standard_normal((size, 20))
    matrix = rows @ rows.T + np.eye(size)
    dense = np.abs(solver.cholesky(matrix.copy()) - np.linalg.cholesky(matrix)).max()
    if size < ranks.size:
        return [dense, 0.0]
    banded = sparse.csr_matrix(3 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1))
    factor = solver.factorise_sparse(banded, np.zeros((size, 3)), False, np)
    own = spans(ranks.share(3), 1)  # with more than three ranks, some have none
    missed = factor.solve_each(lambda span: rows[:, span], lambda span, found: banded @ found - rows[:, span], own)
    return [dense, max(ranks.gather(np.abs(missed).max(initial=0.0)))]


if __name__ == "__main__":
    with connect().working() as ranks:
        solver = Solver(ranks, "petsc")
        found = {size: errors(ranks, solver, int(size)) for size in sys.argv[1:]}
        refused = True
        with suppress(np.linalg.LinAlgError):
            solver.cholesky(np.diag([1.0] * 99 + [-1.0]))
            refused = False
        refused = all(ranks.gather(refused))
        if ranks.rank == 0:
            print(json.dumps({"errors": found, "refused": refused}))
