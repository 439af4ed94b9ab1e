"""Chunks that are encoded directly read back through Zarr itself."""

import pickle

import numpy as np
import pytest
import zarr

from mqdist.store.cubes import ArraySpec, create_cubes
from mqdist.store.location import Location

NUMBERS = np.arange(5 * 7 * 2).reshape(5, 7, 2)


@pytest.mark.parametrize("dtype", ["float32", "float64", "int32", "bool", "M8[ns]", object])
def test_whole_chunks_and_edges_read_back(tmp_path, dtype):
    text = np.char.add("é", NUMBERS.astype(str))
    values = (text if dtype is object else NUMBERS).astype(dtype)
    specs = {
        "cube": ArraySpec(("a", "b", "c"), values.shape, (2, 3, 2), dtype, {}),
        "one": ArraySpec((), (), (), dtype, {}),
    }
    sinks = create_cubes(Location.of(tmp_path), specs, {})
    for region in np.s_[:4, :], np.s_[4:5, 0:3]:
        sinks["cube"][region] = values[region]
    encoder, last = pickle.loads(pickle.dumps(sinks["cube"].encoder)), np.s_[4:, 3:7]
    sinks["cube"][last] = pickle.loads(pickle.dumps(encoder(last, values[last])))  # on a worker
    sinks["one"][...] = values[1, 1, 1]
    stored = zarr.open_consolidated(tmp_path, mode="r")
    assert stored["cube"][...].tolist() == values.tolist()
    assert stored["one"][...] == values[1, 1, 1]
    assert len(list(tmp_path.glob("cube/c.*"))) == 9
    with pytest.raises(ValueError, match="whole chunks"):
        sinks["cube"][1:3] = values[1:3]
