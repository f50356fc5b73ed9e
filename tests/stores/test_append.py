import shutil

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr

import xcpd
from tests.helpers import make_pair
from tests.stores.jobs import HARMS, MADE, contents, killed_at, make_ensemble
from xcpd._stores import open_ensemble, to_zarr

pytestmark = pytest.mark.filterwarnings("error")


def runs(seed=0, **dates):
    """Six-hourly times from midnight."""
    times = xr.date_range("2000-01-01", periods=5, freq="6h", **dates)
    return make_ensemble(2, 5, (2, 3), seed=seed)[["tas"]].assign_coords(time=times)


def append(ensemble, times, store, **options):
    to_zarr(ensemble.isel(time=times), store, append=True, **options)


def test_times_are_added_anywhere_and_computed_once(anywhere):
    append(runs(), [0], anywhere)
    opened = open_ensemble(anywhere)
    append(runs(), [2, 1], anywhere)
    assert MADE.count((0, 0)) == MADE.count((0, 1)) == 1
    xr.testing.assert_identical(open_ensemble(anywhere), runs().isel(time=slice(3)))
    xr.testing.assert_identical(opened, runs().isel(time=[0]))


@pytest.mark.parametrize(
    "first",
    [
        {"append": True, "chunks": {"time": 2}, "keepbits": 23},
        {"append": True, "shards": {"time": 3}, "codec": None},
        {"zarr_format": 2, "chunks": {"sample": 1}},
    ],
)
def test_a_store_keeps_its_options(store, first):
    to_zarr(runs().isel(time=[0]), store, **first)

    def layout():
        tas, alpha = (zarr.open_array(store / name) for name in ("tas", "cpd_alpha"))
        return tas.chunks, tas.shards, tas.compressors, alpha.compressors

    before = layout()
    append(runs(), [1, 2, 3], store)
    assert layout() == before
    xr.testing.assert_equal(xr.open_zarr(store), runs().isel(time=slice(4)))
    xr.testing.assert_identical(open_ensemble(store), runs().isel(time=slice(4)))


@pytest.mark.parametrize("dates", [{}, {"calendar": "360_day"}, {"use_cftime": True}])
def test_single_times_of_any_calendar(store, dates):
    whole = runs(**dates).tas.compute()
    to_zarr(whole.isel(time=0), store, append=bool(dates))
    append(whole, 1, store)
    opened = open_ensemble(store).transpose(*whole.dims)
    assert [time.hour for time in opened.indexes["time"]] == [0, 6]
    np.testing.assert_array_equal(opened, whole[:, :2])
    np.testing.assert_array_equal(opened.cpd_alpha, whole.cpd_alpha[:, :2])


@pytest.mark.parametrize(
    "product",
    [
        lambda members, x: members.cpd.probability(above=x),
        lambda members, x: members.cpd.quantile(x / 100),
        lambda members, x: members.cpd.area_mean({"lat": (-90, x)}).cpd.probability(above=0),
    ],
)
def test_another_product_of_the_same_shape_is_refused(store, product):
    members = make_pair(3)[0].expand_dims(sample=2)
    for time in (0, 1):
        append(product(members, 40), [time], store)
    with pytest.raises(ValueError, match="Cannot append"):
        append(product(members, 50), [2], store)


def test_a_stored_time_is_kept_unless_overwritten_and_a_missed_one_is_put_in_order(store):
    append(runs(), [0, 2], store)
    before = contents(store)
    append(runs(), [0, 2], store)
    with pytest.warns(UserWarning, match="already has 2000-01-01 12:00.*overwrite=True"):
        append(runs(seed=1), [2], store)
    assert contents(store) == before
    append(runs(), [1, 2], store)
    append(runs(seed=1), [1, 3], store, overwrite=True)
    expected = [runs(seed).isel(time=[time]) for time, seed in enumerate([0, 1, 0, 1])]
    xr.testing.assert_identical(open_ensemble(store), xr.concat(expected, "time"))
    assert list(store.parent.iterdir()) == [store]


def test_what_does_not_fit_is_refused(store):
    append(runs(), [0], store)
    before, new = contents(store), runs().isel(time=[1])
    for other, message in [
        (new.assign_coords(lat=new.lat + 1), "'lat' differ"),
        (new.isel(sample=[0]), "'sample': 2"),
        (new.rename(tas="pr"), "it holds"),
        (new.astype("float64"), "float32"),
        (new.assign(tas=new.tas.assign_attrs(units="degC")), "degC"),
        (runs(calendar="noleap").isel(time=[1]), "noleap"),
        (new.isel(time=[0, 0]), "distinct"),
        (new.drop_vars("time"), "no time coordinate"),
    ]:
        with pytest.raises(ValueError, match=message):
            to_zarr(other, store, append=True)
    assert contents(store) == before


@pytest.mark.parametrize("harm", ["lost", "flipped"])
def test_appending_a_damaged_time_again_mends_it(store, harm):
    for times in ([0, 1], [2]):
        append(runs(), times, store)
    HARMS[harm](store / "tas/c/0/1/0/0")
    append(runs(), [1], store)
    xr.testing.assert_identical(open_ensemble(store), runs().isel(time=slice(3)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "stride"),
    [
        ({"chunks": {"time": 2}}, 3),
        ({"zarr_format": 2}, 7),
    ],
)
def test_a_kill_leaves_the_old_times_or_the_new_to_every_reader(tmp_path, options, stride):
    whole, seen = runs().compute(), []
    append(whole, [0], tmp_path / "first", **options)
    for moment in range(0, 100, stride):
        store = shutil.copytree(tmp_path / "first", tmp_path / str(moment))
        with dask.config.set(scheduler="synchronous"), killed_at(moment) as done:
            append(whole, [1, 2], store)
        for opened in (xr.open_zarr(store), open_ensemble(store)):
            xr.testing.assert_equal(opened, whole.isel(time=slice(opened.sizes["time"])))
        seen.append(opened.sizes["time"])
        # The next run is the same one again, or one with other times.
        later = [1, 2] if moment // stride % 2 else [3]
        append(whole, later, store)
        expected = whole.isel(time=sorted({*range(seen[-1]), *later}))
        xr.testing.assert_identical(open_ensemble(store), expected)
        if len(done) < moment:
            break
    assert seen == sorted(seen)
    assert {*seen} == {1, 3}


def test_each_append_to_icechunk_is_a_commit():
    icechunk = pytest.importorskip("icechunk")
    repository = icechunk.Repository.create(icechunk.in_memory_storage())
    for time in (0, 1):
        session = repository.writable_session("main")
        append(runs(), [time], session.store, chunks={"time": 2})
        session.commit(f"Add time {time}")
    saved = repository.readonly_session("main").store
    for opened in (open_ensemble(saved), xr.open_zarr(saved, consolidated=False)):
        xr.testing.assert_equal(opened, runs().isel(time=[0, 1]))
    with pytest.raises(ValueError, match="read-only"):
        append(runs(), [2], saved)


def test_a_first_append_that_was_killed_gives_way(store):
    with killed_at(9):
        append(runs(), [0], store)
    append(runs(), [1], store)
    xr.testing.assert_identical(open_ensemble(store), runs().isel(time=[1]))


def test_forecasts_with_leads_and_their_probabilities(tmp_path):
    model, truth = make_pair(45)
    steps = pd.to_timedelta([1, 2], "D").rename("step")
    starts = xr.concat([model.shift(time=-step.days) for step in steps], steps)[:, :43]
    starts = starts.assign_coords(valid_time=starts.time + starts.step)
    cal = starts[:, :40].cpd.calibrate(truth)

    def outputs(prediction):
        members = prediction.cpd.sample(cal, 4)
        return {"members": members, "chance": members.cpd.probability(above=float(truth.mean()))}

    for day in (40, 41):
        for name, output in outputs(starts.isel(time=day)).items():
            output.cpd.to_zarr(tmp_path / name, append=True)
    for name, output in outputs(starts[:, 40:42]).items():
        opened = xcpd.open_ensemble(tmp_path / name)
        xr.testing.assert_allclose(opened.transpose(*output.dims), output.transpose(*output.dims))
