"""The one way in which loops are compiled: serial and without the GIL, since Dask runs many."""

from numba import njit

# Sums may be reordered, so that they vectorise. NaN keeps its meaning.
compiled = njit(cache=True, nogil=True, fastmath={"reassoc", "contract"}, error_model="numpy")
