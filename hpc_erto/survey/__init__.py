"""Electrodes, arrays, candidate families and mirror symmetry."""
