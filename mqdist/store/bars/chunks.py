"""Arrays as checksummed bytes: Zarr's `bytes`, `blosc` and `crc32c` codecs, applied directly."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mqdist.schema.errors import DamageError
from mqdist.store.digest import is_sealed, sealed
from mqdist.store.location import Location

_LEVEL = 5
# Small enough to stay in the cache of one core.
_BLOCK_BYTES = 1 << 18


def damaged(place: Location) -> DamageError:
    return DamageError(
        f"{place} is missing or damaged. Restore it from a backup, or run `mqdist ingest --full`, "
        "which mends the bars from the rest of the store and from their files."
    )


def _shuffled(array: NDArray[Any]) -> bool:
    # Prices repeat as whole values, which shuffling their bytes would hide.
    return array.dtype.kind != "f"


def codecs(array: NDArray[Any]) -> list[dict[str, Any]]:
    """What `encode` does, as Zarr metadata."""
    compressor = {
        "cname": "lz4",
        "clevel": _LEVEL,
        "shuffle": "shuffle" if _shuffled(array) else "noshuffle",
        "typesize": array.itemsize,
        "blocksize": _BLOCK_BYTES,
    }
    return [
        {"name": "bytes", "configuration": {"endian": "little"}},
        {"name": "blosc", "configuration": compressor},
        {"name": "crc32c"},
    ]


def verified(chunk: bytes | None, place: Location) -> memoryview:
    """The content of a sealed chunk."""
    if not (chunk and is_sealed(chunk)):
        raise damaged(place)
    return memoryview(chunk)[:-4]


def encode(array: NDArray[Any]) -> bytes:
    from numcodecs import blosc  # not needed to find that nothing is new

    array = np.ascontiguousarray(array)
    return sealed(blosc.compress(array, b"lz4", _LEVEL, int(_shuffled(array)), _BLOCK_BYTES))


def decode(chunk: bytes | None, into: NDArray[Any], place: Location) -> NDArray[Any]:
    from numcodecs import blosc

    content = verified(chunk, place)
    if int.from_bytes(content[4:8], "little") != into.nbytes:  # the size in Blosc's header
        raise damaged(place)
    blosc.decompress(content, into)
    return into
