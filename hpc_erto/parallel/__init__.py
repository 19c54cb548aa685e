"""Ranks, threads, vector lanes and devices. Knows arrays of numbers, and nothing of surveys."""

import mpi4py

# Only one thread calls MPI. mpi4py's default, THREAD_MULTIPLE, turns off the fast transports of some UCX builds.
mpi4py.rc.thread_level = "serialized"
