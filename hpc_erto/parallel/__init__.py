"""Ranks, threads, vector lanes and devices. Knows arrays of numbers, and nothing of surveys."""
