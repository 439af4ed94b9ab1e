"""A run's kernel cubes as one Zarr group."""

import json
import warnings
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple, cast

import numpy as np
import zarr
from numcodecs import VLenUTF8, Zstd
from zarr.abc.store import Store
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.buffer import Buffer, cpu
from zarr.storage import FsspecStore, LocalStore, MemoryStore, WrapperStore

from mqdist.schema.arrays import Array
from mqdist.schema.errors import DamageError, StoreError
from mqdist.store.digest import is_sealed, sealed
from mqdist.store.location import Location
from mqdist.store.remote import has_folders
from mqdist.store.thinning import GROUP, dropped

_LEVEL = -5  # of Zstd


class ArraySpec(NamedTuple):
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: Any
    attributes: dict[str, Any]


def zarr_store(folder: Location, *, read_only: bool = True) -> Store:
    if folder.is_local:
        return LocalStore(folder.url, read_only=read_only)
    if has_folders(folder.remote()[0]):
        return MemoryStore(cast(Any, _Files(folder)), read_only=read_only)
    return FsspecStore.from_url(folder.url, dict(folder.options), read_only=read_only)


class _Files(Mapping[str, Buffer]):
    """Zarr's own adapter would share one FTP or SFTP connection among threads."""

    def __init__(self, folder: Location) -> None:
        self.folder = folder

    def __getitem__(self, key: str) -> Buffer:
        if (content := (self.folder / key).read()) is None:
            raise KeyError(key)
        return cpu.Buffer.from_bytes(content)

    def __iter__(self) -> Iterator[str]:
        fs, path = self.folder.remote()
        return (name.removeprefix(f"{path}/") for name in fs.find(path))

    def __len__(self) -> int:
        return sum(1 for _ in self)


def create_cubes(
    folder: Location, specs: Mapping[str, ArraySpec], attributes: dict[str, Any]
) -> dict[str, Any]:
    """Write the metadata, and return the arrays to be filled.

    Where file names ignore case, `k` and `K` share a folder. That does no harm, as readers use the
    group's consolidated metadata, and dotted chunk names differ with the number of dimensions.
    """
    files: dict[str, Buffer] = {}
    template = MemoryStore(files)
    group = zarr.create_group(template, attributes=attributes)
    sinks = {}
    for name, spec in specs.items():
        dtype = np.dtype(spec.dtype) if spec.dtype not in ("str", object) else str
        floats = dtype is not str and np.issubdtype(dtype, np.floating)
        array = group.create_array(
            name,
            shape=spec.shape,
            chunks=spec.chunks,
            dtype=dtype,
            fill_value=np.nan if floats else None,
            compressors=[ZstdCodec(level=_LEVEL), Crc32cCodec()],
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=spec.dims,
            attributes=spec.attributes,
        )
        held = np.dtype(object) if dtype is str else np.dtype(dtype).newbyteorder("<")
        encoder = _Encoder(array.shape, array.chunks, held, array.fill_value)
        sinks[name] = _Sink(folder / name, encoder)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(template)
    for key, content in files.items():
        (folder / key).write(content.to_bytes())
    return sinks


class _Encoded(dict[str, Array]):
    """The bytes of chunks by their keys, as arrays, which Dask sends without a copy."""


class _Encoder(NamedTuple):
    """Turns values into whole chunks. It needs no access to the store, so any worker may run it."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype[Any]
    fill: Any

    def __call__(self, region: Any, values: Any) -> _Encoded:
        given = () if region is ... else np.index_exp[region]
        spans = [range(size)[part] for size, part in zip(self.shape, given, strict=False)]
        spans += map(range, self.shape[len(spans) :])
        for span, size, step in zip(spans, self.shape, self.chunks, strict=True):
            if span.step != 1 or span.start % step or (span.stop % step and span.stop != size):
                raise ValueError(f"{region} does not cover whole chunks of {self.chunks}")
        values = np.broadcast_to(np.asarray(values, self.dtype), [len(span) for span in spans])
        steps, chunks = list(zip(spans, self.chunks, strict=True)), _Encoded()
        for corner in product(*(range(0, len(span), step) for span, step in steps)):
            at = list(zip(corner, steps, strict=True))
            key = ".".join(["c", *(str((span.start + n) // step) for n, (span, step) in at)])
            part = values[(*(slice(n, n + step) for n, (_, step) in at), ...)]
            chunks[key] = np.frombuffer(self._encoded(part), np.uint8)
        return chunks

    def _encoded(self, part: Array) -> bytes:
        if part.shape != self.chunks:  # at the array's edge
            whole = np.full(self.chunks, self.fill, self.dtype)
            whole[tuple(map(slice, part.shape))] = part
            part = whole
        flat = part.ravel()
        content = VLenUTF8().encode(flat.copy()) if flat.dtype == object else flat.view(np.uint8)
        return sealed(Zstd(_LEVEL).encode(content))


class _Sink(NamedTuple):
    """An array that takes values for whole chunks, or what its `encoder` has made of them.

    Zarr's own writer passes every chunk through one event loop. It also skips empty chunks, whereas
    a reader must be able to take an absent one as damage.
    """

    place: Location
    encoder: _Encoder

    def __setitem__(self, region: Any, values: Any) -> None:
        chunks = values if isinstance(values, _Encoded) else self.encoder(region, values)
        for key, content in chunks.items():
            (self.place / key).write(content.data)


class CheckedStore(WrapperStore):
    """Refuses a chunk that is absent or fails its checksum, where Zarr would give NaN."""

    def __init__(self, store: Store, folder: Location) -> None:
        super().__init__(store)
        self.folder = folder

    def with_read_only(self, read_only: bool = False) -> "CheckedStore":
        return CheckedStore(self._store.with_read_only(read_only), self.folder)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Buffer | None:
        return self._checked(key, await self._store.get(key, prototype, byte_range))

    def get_sync(self, key: str, **options: Any) -> Buffer | None:
        """The way in of Zarr's fused pipeline."""
        return self._checked(key, self._store.get_sync(key, **options))

    def _checked(self, key: str, content: Buffer | None) -> Buffer | None:
        if key == GROUP:
            try:
                json.loads(content.to_bytes() if content else b"")
            except ValueError:
                raise self._damaged(key) from None
        elif key.rpartition("/")[2].startswith("c.") and not (
            content and is_sealed(content.to_bytes())
        ):
            raise self._damaged(key)
        return content

    def _damaged(self, key: str) -> StoreError:
        if key != GROUP and (name := key.partition("/")[0]) in dropped(self.folder):
            return StoreError(f"keep_full in [run] has dropped {self.folder / name} meanwhile.")
        return DamageError(
            f"{self.folder / key} is missing or damaged. Delete that run's folder, and the other "
            "runs open again. If it is the latest, `mqdist calibrate --full` publishes a new one."
        )
