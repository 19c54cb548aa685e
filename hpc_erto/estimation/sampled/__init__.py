"""Candidate sets too large to list: S in factors, a sample of the arrays, and its sketch."""
