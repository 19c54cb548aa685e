"""Scoring through tables by pair of pairs, on CPUs and GPUs."""
