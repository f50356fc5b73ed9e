"""Members keep variables in order, and stay on their level sets."""

import numpy as np
import pytest
import xarray as xr

import xcpd
from tests.helpers import make_pair

ORDER = [("tasmin", "tasmax")]


def extremes(n=60, shape=(3, 4), dtype="float64"):
    """A daily range that is small beside the errors, so that free members often cross."""
    rng, (middle, observed) = np.random.default_rng(1), make_pair(n, shape, dtype=dtype)

    def spread(field):
        half = rng.gamma(2, 0.5, field.shape).astype(dtype)
        parts = {"tasmin": field - half, "tas": field, "tasmax": field + half}
        return xr.Dataset({name: part.assign_attrs(units="K") for name, part in parts.items()})

    return spread(middle), spread(observed)


@pytest.mark.parametrize(
    ("options", "dtype"),
    [
        ({}, "float32"),
        ({"correction": "linear", "score": "l1"}, "float64"),
        ({"margins": "location_scale"}, "float32"),
        ({"margins": "censored", "bounds": (270, None)}, "float64"),
        ({"bounds": (270, 300), "score": "sobolev"}, "float64"),
    ],
)
def test_members_are_ordered_and_on_their_level_sets(options, dtype):
    model, truth = extremes(dtype=dtype)
    chain, new = [("tasmin", "tas", "tasmax")], model.isel(time=slice(50, None))
    past = model.isel(time=slice(50))
    free = new.cpd.sample(past.cpd.calibrate(truth, **options), 20).compute()
    cal = past.cpd.calibrate(truth, ordered=chain, **options)
    members = new.cpd.sample(cal, 20).compute()
    assert (free.tasmin > free.tasmax).mean() > 0.01
    assert (members.tasmin <= members.tas).all() and (members.tas <= members.tasmax).all()
    scores = new.cpd.score(members, cal)
    np.testing.assert_allclose(scores, members.cpd_threshold.transpose(*scores.dims), rtol=2e-4)
    assert float(members.tasmax.std("sample").mean()) == pytest.approx(
        float(free.tasmax.std("sample").mean()), rel=0.1
    )


def test_the_order_is_saved_and_members_do_not_depend_on_chunks(tmp_path):
    model, truth = (side[["tasmin", "tasmax"]] for side in extremes(shape=(1, 1)))
    cal = model.cpd.calibrate(truth, ordered=ORDER)
    cal.to_zarr(tmp_path / "cal.zarr")
    opened, whole = xcpd.open_calibration(tmp_path / "cal.zarr"), model.cpd.sample(cal, 30)
    assert "tasmin ≤ tasmax" in repr(opened)
    assert (whole.tasmin <= whole.tasmax).all()
    part = model.isel(time=slice(7, 20)).chunk(time=3).cpd.sample(opened, 30)
    xr.testing.assert_equal(part, whole.isel(time=slice(7, 20)))


def test_a_prediction_far_out_of_order_is_refused_or_flagged():
    model, truth = (side[["tasmin", "tasmax"]] for side in extremes())
    cal, new = model.cpd.calibrate(truth, ordered=ORDER), model.isel(time=[0])
    new = new.assign(tasmin=new.tasmax.copy(data=new.tasmax.values + 8))
    with pytest.raises(ValueError, match="keeps the order"):
        new.cpd.sample(cal, 3).compute()
    members = new.cpd.sample(cal, 3, on_failure="flag").compute()
    assert members.cpd_status.all() and (members.tasmin <= members.tasmax).all()


@pytest.mark.parametrize(
    ("ordered", "error", "words"),
    [
        (("tasmin", "tasmax"), TypeError, "list of tuples"),
        ([("tasmin", "tmax")], ValueError, "tmax"),
        ([("tasmax", "tasmin")], ValueError, "lower one first"),
        ([("tasmin", "tasmax"), ("tasmax", "tasmin")], ValueError, "below itself"),
        ([("tas", "tasmax")], ValueError, "same grid and units"),
    ],
)
def test_a_senseless_order_is_refused(ordered, error, words):
    model, truth = extremes()
    truth["tas"] = (truth.tas - 273.15).assign_attrs(units="degC")
    with pytest.raises(error, match=words):
        model.cpd.calibrate(truth, ordered=ordered)
