"""Short names for content, by which unchanged work is recognised, and checksums."""

from functools import cache

import google_crc32c
import numpy as np
import xxhash

_name_of = cache(str)  # NumPy spells a dtype anew each time, which takes longer than most hashes


def digest(*parts: object) -> str:
    """Hash arrays by their bytes and anything else by its `repr`."""
    state = xxhash.xxh3_128()
    for part in parts:
        if isinstance(part, np.ndarray):
            state.update(f"{_name_of(part.dtype)}{part.shape}".encode())
            state.update(np.ascontiguousarray(part).reshape(-1).view(np.uint8).data)
        else:
            state.update(repr(part).encode() + b"\0")
    return state.hexdigest()


def sealed(content: bytes) -> bytes:
    """The content and its checksum, as Zarr's `crc32c` codec writes them."""
    return content + google_crc32c.value(content).to_bytes(4, "little")


def is_sealed(chunk: bytes) -> bool:
    # The checksum of any content followed by its own checksum is this constant.
    return len(chunk) > 4 and google_crc32c.value(chunk) == 0x48674BC7
