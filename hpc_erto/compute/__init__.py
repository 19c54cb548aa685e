"""Ranks, threads, kernels and solvers. Knows arrays of numbers, and nothing of surveys."""
