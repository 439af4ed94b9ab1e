"""A run's kernel cubes as one Zarr group."""

import warnings
from collections.abc import Iterator, Mapping, MutableMapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.core.buffer import Buffer, cpu
from zarr.storage import FsspecStore, LocalStore, MemoryStore, WrapperStore

from mqdist.schema.errors import StoreError
from mqdist.store.digest import is_sealed
from mqdist.store.location import Location
from mqdist.store.remote import answered, has_folders


class ArraySpec(NamedTuple):
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: Any
    attributes: dict[str, Any]


def zarr_store(folder: Location, *, read_only: bool) -> Store:
    if folder.is_local:
        return LocalStore(folder.url, read_only=read_only)
    if has_folders(folder.remote()[0]):
        return MemoryStore(_Files(folder), read_only=read_only)
    return _Objects.from_url(folder.url, dict(folder.options), read_only=read_only)


class _Objects(FsspecStore):
    async def set(self, key: str, value: Buffer, *options: Any) -> None:
        await answered(partial(super().set, key, value, *options), len(value))


class _Files(MutableMapping[str, Buffer]):
    """Zarr's own adapter would share one FTP or SFTP connection among threads."""

    def __init__(self, folder: Location) -> None:
        self.folder = folder

    def __getitem__(self, key: str) -> Buffer:
        if (content := (self.folder / key).read()) is None:
            raise KeyError(key)
        return cpu.Buffer.from_bytes(content)

    def __setitem__(self, key: str, content: Buffer) -> None:
        (self.folder / key).write(content.to_bytes())

    def __delitem__(self, key: str) -> None:
        (self.folder / key).remove()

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
    for name, spec in specs.items():
        dtype = np.dtype(spec.dtype) if spec.dtype not in ("str", object) else str
        floats = dtype is not str and np.issubdtype(dtype, np.floating)
        group.create_array(
            name,
            shape=spec.shape,
            chunks=spec.chunks,
            dtype=dtype,
            fill_value=np.nan if floats else None,
            compressors=[ZstdCodec(level=-5), Crc32cCodec()],
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=spec.dims,
            attributes=spec.attributes,
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        zarr.consolidate_metadata(template)
    for key, content in files.items():
        (folder / key).write(content.to_bytes())
    # Every chunk is written, so that a reader can take an absent one as damage.
    with zarr.config.set({"array.write_empty_chunks": True}), folder.explained("write"):
        stored = zarr.open_consolidated(zarr_store(folder, read_only=False), mode="r+")
        return {name: _Sink(stored[name], folder / name) for name in specs}


class _Sink(NamedTuple):
    array: Any
    place: Location

    def __setitem__(self, region: Any, values: Any) -> None:
        with self.place.explained("write"):
            self.array[region] = values


class CheckedStore(WrapperStore):
    """Refuses a chunk that is absent or fails its checksum, where Zarr would give NaN."""

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Buffer | None:
        content = await self._store.get(key, prototype, byte_range)
        if key.rpartition("/")[2].startswith("c.") and not (
            content and is_sealed(content.to_bytes())
        ):
            raise StoreError(
                f"The chunk {key} of a run is missing or damaged. Open another run (`mqdist runs` "
                "lists them), or run `mqdist calibrate --full`."
            )
        return content
