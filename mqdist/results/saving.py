"""Kernels in one zip file. In a folder, `k` and `K` would clash where file names ignore case."""

import os
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import BadZipFile, ZipFile

import xarray as xr
from zarr.core.buffer import Buffer, cpu
from zarr.storage import MemoryStore

from mqdist.schema.errors import InputError


def save_zip(kernels: xr.Dataset, path: Path) -> None:
    """An earlier file stays whole until the new one is."""
    if path.suffix != ".zip":
        raise InputError(f"{path} must end in .zip, as in kernels.mq.save('kernels.zip').")
    # Zarr's own ZipStore keeps every draft of the metadata, and Dask's tasks would empty it.
    files: dict[str, Buffer] = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        kernels.compute().drop_encoding().to_zarr(MemoryStore(files))
    try:
        with TemporaryDirectory(dir=path.parent) as folder:
            with ZipFile(draft := Path(folder) / "kernels.zip", "w") as archive:
                for name, content in files.items():
                    archive.writestr(name, content.to_bytes())
            os.replace(draft, path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another place.") from None


def is_saved(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).endswith(".zip") and os.path.isfile(os.path.expanduser(path))


def open_zip(path: str | os.PathLike[str]) -> xr.Dataset:
    """In memory, so that no file stays open."""
    try:
        with ZipFile(os.path.expanduser(path)) as archive:
            files: dict[str, Buffer] = {
                name: cpu.Buffer.from_bytes(archive.read(name)) for name in archive.namelist()
            }
        kernels = xr.open_zarr(MemoryStore(files), chunks=None, consolidated=True)
    except (OSError, ValueError, KeyError, BadZipFile) as error:
        raise InputError(
            f"{path} is not a whole file of kernels.mq.save ({error}). Save the kernels again."
        ) from None
    kernels = kernels.load().drop_encoding()
    texts = {name: v.astype(object) for name, v in kernels.variables.items() if v.dtype.kind == "T"}
    return kernels.assign(texts)
