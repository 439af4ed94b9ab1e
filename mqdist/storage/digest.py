"""Short names for content, by which unchanged work is recognised."""

import numpy as np
import xxhash


def digest(*parts: object) -> str:
    """Hash arrays by their bytes and anything else by its `repr`."""
    state = xxhash.xxh3_128()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(f"{part.dtype}{part.shape}".encode())
            state.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            state.update(repr(part).encode() + b"\0")
    return state.hexdigest()
