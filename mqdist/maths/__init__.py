"""Array mathematics on NumPy, SciPy and numba. No labels, clusters or files."""
