"""Dense algebra on either kind of array, and sparse factorisations on the host, through SciPy or PETSc."""
