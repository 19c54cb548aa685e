"""A program for each rank: PETSc's diagonals beside NumPy's, at the sizes that it is given. It prints the errors."""

import json
import sys

import numpy as np
from scipy import sparse

from hpc_erto.linalg.solvers import choose_solver
from hpc_erto.linalg.triangle import Triangle
from hpc_erto.parallel.connect import connect


def errors(ranks, solver, size):
    rows = np.random.default_rng(size).standard_normal((size, 20))
    matrix = rows @ rows.T + np.eye(size)
    right = sparse.csr_matrix(2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1))
    inverse, triangle = np.linalg.inv(matrix), Triangle(ranks, size)
    triangle.add_dense(matrix)
    by_blocks = solver.inverse_diagonals(lambda block, own: (1 + block) * matrix[own], 2, size, None)
    divided = solver.divided_diagonal(triangle, right)
    return [np.abs(by_blocks - np.diag(inverse) / [[1], [2]]).max(), np.abs(divided - np.diag(inverse @ right)).max()]


if __name__ == "__main__":
    with connect().working() as ranks:
        solver = choose_solver("petsc", ranks)
        found = {size: errors(ranks, solver, int(size)) for size in sys.argv[1:]}
        indefinite = solver.inverse_diagonals(lambda _, own: np.diag([1.0] * 99 + [-1.0])[own], 1, 100, None)
        if ranks.rank == 0:
            print(json.dumps({"errors": found, "indefinite": indefinite.tolist()}))
