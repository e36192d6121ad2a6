"""Numba kernels: arrays in, numbers out. They allocate nothing and check nothing.

Callers pass C-contiguous arrays of the dtypes in each signature, with the shapes in each docstring.
"""
