"""Algorithms on arrays, in NumPy and Numba. Nothing here imports Spark."""
