"""The type of a NumPy array of any kind, and what stands for no value in one."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def blank(shape: tuple[int, ...], dtype: str) -> Array:
    if dtype == "str":
        return np.full(shape, "", dtype=object)
    return np.full(shape, np.nan if dtype.startswith("float") else 0, dtype)
