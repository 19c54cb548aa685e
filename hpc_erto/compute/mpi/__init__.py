"""Ranks: one process, or those of MPI, and the teams into which they split."""
