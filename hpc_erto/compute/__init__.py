"""Devices, threads and ranks, which no other folder knows of. This one holds arrays of numbers, and no surveys."""

import mpi4py

# Only one thread calls MPI. mpi4py's default, THREAD_MULTIPLE, turns off the fast transports of some UCX builds.
mpi4py.rc.thread_level = "serialized"
