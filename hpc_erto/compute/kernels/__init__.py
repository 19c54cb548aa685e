"""The few loops that whole-matrix operations cannot do quickly.

Each function takes arrays of either kind. The host runs it through Numba, and a GPU through its twin in kernels.cu.
"""
