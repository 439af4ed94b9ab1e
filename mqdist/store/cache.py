"""Intermediate results, named by what they were computed from. Any of them can be recomputed."""

import json
import logging
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import xxhash

from mqdist.schema.arrays import Array
from mqdist.schema.errors import StoreError
from mqdist.store.location import Location

log = logging.getLogger(__name__)

_ALIGNMENT, _CHECKSUM = 64, 8


@dataclass(frozen=True)
class Cache:
    """An entry is a JSON line of shapes, the arrays' bytes, and a checksum.

    That reads several times as fast as .npz, and needs no copy.
    """

    folder: Location

    def put(self, key: str, arrays: Mapping[str, Array]) -> None:
        shapes = [(name, array.dtype.str, array.shape) for name, array in arrays.items()]
        parts: list[bytes | memoryview] = []
        checksum = xxhash.xxh3_64()
        header = np.frombuffer(json.dumps(shapes).encode() + b"\n", np.uint8)
        for array in (header, *arrays.values()):
            parts.append(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
            parts.append(bytes(-array.nbytes % _ALIGNMENT))
        for part in parts:
            checksum.update(part)
        (self.folder / key).write(*parts, checksum.digest())

    def get(self, key: str) -> dict[str, Array] | None:
        """Read-only arrays, or None if the entry is absent or damaged."""
        if (content := (self.folder / key).read()) is None:
            return None
        if xxhash.xxh3_64_digest(memoryview(content)[:-_CHECKSUM]) != content[-_CHECKSUM:]:
            log.warning("Discarding %s, which is damaged", self.folder / key)
            self.discard(key)
            return None
        arrays, at = {}, content.index(b"\n") + 1
        for name, dtype, shape in json.loads(content[:at]):
            at += -at % _ALIGNMENT
            arrays[name] = np.frombuffer(content, dtype, math.prod(shape), at).reshape(shape)
            at += arrays[name].nbytes
        return arrays

    def names(self) -> set[str]:
        return set(self.folder.names())

    def discard(self, key: str) -> None:
        (self.folder / key).remove()

    def keep_only(self, keys: Collection[str]) -> None:
        """What cannot be deleted costs only space, since no run will ask for it."""
        try:
            for key in self.names().difference(keys):
                self.discard(key)
        except StoreError as error:
            log.warning("%s", error)
