"""Every public verb takes fields that are on the GPU, and gives what it gives on the host."""

import dask
import numpy as np
import pytest
import xarray as xr

import xcpd
from xcpd._model import pairs
from xcpd._numerics.pooled_ridge import Columns
from xcpd._workflow.graphs import lazy_stack

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PAST, LATER, NEW = ({"time": slice(*ends)} for ends in ((0, 48), (48, 60), (60, 63)))
#: These take no fields.
OTHERS = {"compare", "from_local_km", "to_local_km", "read_hurdat2", "scores"}


def archives(rows=6, columns=8):
    """A prediction and its truth, of two variables, the second with a mask."""
    rng = np.random.default_rng(0)
    coords = {
        "time": xr.date_range("2000-01-01", periods=63, freq="7D"),
        "lat": np.linspace(60, 35, rows),
        "lon": np.linspace(0, 30, columns),
    }
    values = 10 + 3 * rng.normal(size=(2, 63, rows, columns))
    errors = rng.normal(0.5, size=values.shape) * rng.uniform(0.6, 1.4, (63, 1, 1))
    errors[1, :, 0, :2] = np.nan
    return [
        xr.Dataset({"a": (list(coords), side[0]), "b": (list(coords), side[1])}, coords)
        for side in (values, values + errors)
    ]


def on_host(result):
    """The values of a result, which may be lazy and on either device."""
    parts = result.values() if isinstance(result, xr.Dataset) else [result]
    arrays = dask.compute(*(part.data for part in parts), scheduler="synchronous")
    return np.concatenate([np.ravel(a.get() if hasattr(a, "get") else a) for a in arrays])


def calibrated(p, t, verb=xcpd.calibrate, **options):
    return verb(p[PAST], t[PAST], **options)


def members(p, t, **options):
    return xcpd.sample(p[NEW], calibrated(p, t), 6, **options)


def reopened(p, t, folder):
    calibrated(p, t).to_zarr(folder)
    return xcpd.sample(p[NEW], xcpd.open_calibration(folder), 6, base="responses")


def written(p, t, folder):
    xcpd.to_zarr(members(p, t), folder)
    return xcpd.open_ensemble(folder)


def in_a_file(p, t, path):
    xcpd.to_netcdf(members(p, t), path)
    return xr.load_dataset(path)


def banded(p, t, _):
    return xcpd.bands(p[NEW], calibrated(p, t).with_bands(p[LATER], t[LATER], alpha=0.2))


def updated(p, t, _):
    return xcpd.sample(p[NEW], calibrated(p, t).update(p[LATER], t[LATER], learn=True), 6)


def tuned(p, t, _):
    cal = calibrated(p, t, xcpd.tune, score="l2", localize=False)
    return xcpd.sample(p[NEW], cal, 6)


VERBS = {
    "calibrate": lambda p, t, _: calibrated(p, t, score="knn").scores,
    "tune": tuned,
    "update": updated,
    "sample": lambda p, t, _: members(p, t, base=t[LATER].rename(time="sample").chunk()),
    "backtest": lambda p, t, _: xcpd.backtest(
        p, t, start=p.time.values[57], every=3, n=4, score="l2", localize=False
    ),
    "score": lambda p, t, _: xcpd.score(p, t, "l1") + xcpd.score(p, t, calibrated(p, t)),
    "threshold": lambda p, t, _: xcpd.threshold(p[NEW], calibrated(p, t, localize=True), 0.2),
    "pvalue": lambda p, t, _: xcpd.pvalue(p[LATER], t, calibrated(p, t)),
    "contains": lambda p, t, _: xcpd.contains(p[NEW], members(p, t), calibrated(p, t), 0.5),
    "bands": banded,
    "probability": lambda p, t, _: xcpd.probability(members(p, t), above=10),
    "quantile": lambda p, t, _: xcpd.quantile(members(p, t), [0.1, 0.5]),
    "area_mean": lambda p, t, _: xcpd.area_mean(members(p, t)),
    "verify": lambda p, t, _: xcpd.verify(members(p, t), t),
    "open_calibration": reopened,
    "to_zarr": written,
    "to_netcdf": in_a_file,
}


def test_no_verb_is_left_out():
    verbs = {name for name in xcpd.__all__ if name[0].islower()}
    assert verbs <= {*VERBS, *OTHERS, "open_ensemble"}


@pytest.mark.parametrize(
    "verb", [pytest.param(v, marks=[pytest.mark.slow] * (v in ("tune", "backtest"))) for v in VERBS]
)
def test_a_verb_gives_the_same_on_either_device(gpu, verb, tmp_path):
    expected = on_host(VERBS[verb](*archives(), tmp_path / "host"))
    found = on_host(VERBS[verb](*map(gpu.move, archives()), tmp_path / "device"))
    assert gpu.count["calls"]
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)


OPTIONS = [
    {"margins": "location_scale"},
    {"margins": "censored", "bounds": (8, None)},
    {"correction": "bias", "score": "gaussian"},
    {"correction": "pattern", "localize": xcpd.Localizer(shift=0.5), "bounds": (-20, None)},
]


@pytest.mark.parametrize(
    "place", ["device", pytest.param("lazy on the device", marks=pytest.mark.slow), "host"]
)
@pytest.mark.parametrize("options", OPTIONS, ids=lambda options: str(next(iter(options.values()))))
def test_margins_are_the_same_wherever_the_archives_are(gpu, monkeypatch, options, place):
    p, t = archives()
    expected = on_host(xcpd.sample(p[NEW], calibrated(p, t, **options), 6))
    if place != "host":
        p, t = map(gpu.move, (p, t))
    if place == "lazy on the device":
        monkeypatch.setattr(lazy_stack, "SMALL_BYTES", 0)
        p, t = (side.chunk(time=30) for side in (p, t))
    cal = calibrated(p, t, device="gpu", **options)
    found = xcpd.sample(p[NEW], cal, 6, device="gpu").compute()
    assert isinstance(found.a.data, np.ndarray if place == "host" else gpu.ndarray)
    np.testing.assert_allclose(on_host(found), expected, rtol=1e-5)
    on_cpu = xcpd.sample(archives()[0][NEW], cal, 6)
    np.testing.assert_allclose(on_host(on_cpu), expected, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"correction": "pattern", "localize": True}], ids=str)
def test_fields_stay_on_the_device(gpu, options):
    p, t = map(gpu.move, archives(120, 200))
    gpu.reset()
    cal = calibrated(p, t, **options)
    assert gpu.count["d2h_bytes"] + gpu.count["h2d_bytes"] < 0.25 * (p.nbytes + t.nbytes)
    xcpd.sample(p[LATER][{"time": [0]}], cal, 2).compute()
    gpu.reset()
    ensemble = xcpd.sample(p[NEW], cal, 20).compute()
    # The prediction is read once, as the names of the tasks stand for its values.
    assert gpu.count["d2h_bytes"] + gpu.count["h2d_bytes"] < 0.1 * ensemble.nbytes


def test_a_saved_bank_goes_to_the_device_once(gpu, tmp_path):
    p, t = archives(60, 80)
    calibrated(p, t).to_zarr(tmp_path)
    cal, new = xcpd.open_calibration(tmp_path), gpu.move(p[NEW])
    xcpd.sample(new, cal, 2).compute()
    gpu.reset()
    xcpd.sample(new, cal, 40).compute()
    assert gpu.count["h2d_bytes"] < 0.1 * p[PAST].nbytes


@pytest.mark.slow
@pytest.mark.parametrize("margins", ["location_scale", "censored", ["kernel", "spatial"]], ids=str)
def test_margins_are_fitted_on_the_device(gpu, monkeypatch, margins):
    monkeypatch.setattr(pairs, "_SAMPLE_VALUES", 0)
    options = {"margins": margins, "bounds": (8, None) if margins == "censored" else None}
    expected = calibrated(*archives(), **options)
    add, places = Columns.add_to, []
    monkeypatch.setattr(Columns, "add_to", lambda *a: places.append(type(a[1])) or add(*a))
    found = calibrated(*map(gpu.move, archives()), **options)
    # The penalties are chosen first, on a few cells on the host.
    assert places[-1] is gpu.ndarray
    np.testing.assert_allclose(found.scores, expected.scores, rtol=1e-3)
