import pytest

from tests.helpers import make_pair
from tests.stores.jobs import killed_at, make_ensemble
from xcpd._workflow.describe import describe_store


def test_every_kind_of_store_is_described(tmp_path):
    ensemble, (prediction, truth) = make_ensemble(2, 2), make_pair()
    for name in ("ensemble", "damaged"):
        ensemble.cpd.to_zarr(tmp_path / name)
    (tmp_path / "damaged/pr/c/0/1/0/0").unlink()
    with killed_at(18):
        ensemble.cpd.to_zarr(tmp_path / "unfinished")
    ensemble.cpd.to_netcdf(tmp_path / "e.nc")
    prediction.cpd.calibrate(truth).to_zarr(tmp_path / "calibration")
    truth.to_zarr(tmp_path / "foreign", group="observed", zarr_format=2)
    for name, parts in {
        "ensemble": ["xcpd ensemble", "sample: 2", "in K", "2000-01-01 00:00 to 2000-01-02 00:00"],
        "damaged": ["sample: 2", "pr/c/0/1/0/0 is missing"],
        "unfinished": ["incomplete", "resume"],
        "e.nc": ["xcpd ensemble, netCDF", "(time: 2, sample: 2"],
        "calibration": ["xcpd calibration, format 2", f"{len(truth)} cases"],
        "foreign": ["xcpd did not write", "group /observed", "tas"],
    }.items():
        text = describe_store(tmp_path / name)
        assert all(part in text for part in parts), text
    with pytest.raises(ValueError, match="not a zarr store"):
        describe_store(tmp_path)
    with pytest.raises(FileNotFoundError):
        describe_store(tmp_path / "nothing")
