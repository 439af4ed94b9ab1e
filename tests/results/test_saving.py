import zipfile

import pytest

import mqdist
from mqdist import InputError
from tests.stores import catalog, simulated_bars


@pytest.mark.slow
def test_saved_kernels_are_one_file_that_opens_as_they_were(tmp_path, client):
    bars = simulated_bars(3, days=40)
    model = {"layout": "factor", "factors": ["A"], "sectors": {"B": ["C"]}, "memory": True}
    kernels = mqdist.calibrate(catalog(tmp_path / "run", bars, model=model), client=client)
    for saved in (kernels.isel(target=[2, 0]), kernels):
        saved.mq.save(path := tmp_path / "kernels.zip")
        assert (opened := mqdist.open_kernels(path)).identical(saved.compute())
    assert opened.mq.forecast(bars).identical(kernels.mq.forecast(bars))
    assert {entry.name for entry in tmp_path.iterdir()} == {"run", "kernels.zip"}
    with zipfile.ZipFile(path) as archive:
        assert {"k/zarr.json", "K/zarr.json"} < set(archive.namelist())

    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(InputError, match="not a whole file"):
        mqdist.open_kernels(path)
    for wrong, message in [("kernels.zarr", "end in .zip"), ("absent/k.zip", "Cannot write")]:
        with pytest.raises(InputError, match=message):
            kernels.mq.save(tmp_path / wrong)
