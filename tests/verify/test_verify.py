"""`verify` on labelled data."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from dask.base import tokenize

from tests.helpers import no_compute
from tests.verify import builders
from tests.verify.builders import gridded
from xcpd._workflow.verify import verify


def energy(members, truth, weights=None):
    def norm(x):
        x = x.reshape(*x.shape[: x.ndim - truth.ndim], -1)
        flat = None if weights is None else np.broadcast_to(weights, truth.shape).ravel()
        return np.sqrt(np.average(x**2, axis=-1, weights=flat))

    return norm(members - truth).mean() - norm(members[:, None] - members).mean() / 2


def test_scores_are_per_case_and_weighted():
    ensemble, truth = gridded()
    cosine = np.cos(np.deg2rad(truth.lat))
    rows = cosine.values[:, None]
    for option, weights in (("area", rows), (None, None), (cosine**2, rows**2)):
        result = verify(ensemble, truth, weights=option)
        expected = [energy(ensemble.values[:, i], truth.values[i], weights) for i in range(5)]
        np.testing.assert_allclose(result.energy_score, expected, rtol=1e-9)
    assert result.crps.dims == ("time",)
    assert (result.crps.units, result.lsd.units) == ("K", "1")
    assert result.time.equals(truth.time)
    assert result.to_dataarray().notnull().all()
    np.testing.assert_allclose(result.rank_histogram.sum("rank"), 1)


@pytest.mark.parametrize(
    "chunks", [{"sample": 2, "time": (2, 1, 2)}, {"lat": 3, "lon": 5}, {"time": 1}]
)
def test_lazy_and_the_same_for_any_chunks_ties_included(chunks):
    ensemble, truth = (side.round() for side in gridded())
    with no_compute():
        lazy = verify(ensemble.chunk(chunks), truth)
    assert all(variable.chunks for variable in lazy.data_vars.values())
    xr.testing.assert_allclose(lazy.compute(), verify(ensemble, truth), rtol=1e-12)


def test_members_in_several_blocks_and_cases_in_several_tasks(monkeypatch):
    ensemble, truth = gridded()
    expected = verify(ensemble, truth)
    monkeypatch.setattr("xcpd._labels.fields.indexing.BLOCK_BYTES", 5000)
    lazy = verify(ensemble.chunk(), truth.chunk())
    assert len(lazy.crps.chunks[0]) > 1
    xr.testing.assert_allclose(lazy.compute(), expected)


def test_ties_depend_on_the_seed_and_label_only():
    ensemble, truth = (0 * side for side in gridded(n=9))
    ranks = verify(ensemble, truth).rank_histogram
    part = verify(ensemble.isel(time=slice(3, 7)), truth).rank_histogram
    xr.testing.assert_equal(part, ranks.isel(time=slice(3, 7)))
    assert not np.allclose(ranks[0], ranks[1])
    assert not np.allclose(verify(ensemble, truth, seed=1).rank_histogram, ranks)


def test_a_raw_truth_gives_the_same_as_a_clean_one():
    ensemble, truth = gridded(n=9)
    raw = (truth - 273.15).assign_attrs(units="degC").isel(lat=slice(None, None, -1))
    raw = raw.assign_coords(lon=raw.lon % 360, time=raw.time + np.timedelta64(12, "h"))
    raw = raw.sortby("lon").rename(lat="latitude", lon="longitude", time="valid_time").T
    result = verify(ensemble, raw.isel(valid_time=slice(2, None)).rename("t2m"))
    xr.testing.assert_allclose(result, verify(ensemble, truth).isel(time=slice(2, None)))
    assert "2 of the prediction's 9 cases dropped" in result.pairing


@pytest.mark.parametrize("lazy", [False, True])
def test_forecasts_are_verified_at_their_valid_time(lazy):
    _, truth = gridded(n=8)
    steps = xr.DataArray(np.array([1, 2], "m8[D]").astype("m8[ns]"), dims="step")
    perfect = xr.concat([truth.shift(time=-k, fill_value=0) for k in (1, 2)], steps)
    ensemble = (perfect + xr.DataArray([-1.0, 1.0], dims="sample")).assign_attrs(units="K")
    result = verify(ensemble.chunk() if lazy else ensemble, truth).compute()
    crps = result.crps.transpose("time", "step").values
    np.testing.assert_allclose(crps.ravel(), [0.5] * 13 + [np.nan])


def test_a_fixed_mask_is_left_out_quietly(recwarn):
    ensemble, truth = gridded()
    land = truth.lon > -5
    result = verify(ensemble.where(land), truth)
    expected = verify(ensemble.sel(lon=land), truth.sel(lon=land))
    xr.testing.assert_allclose(result.drop_vars("lsd"), expected.drop_vars("lsd"))
    assert result.lsd.notnull().all()
    assert not recwarn.list


@pytest.mark.parametrize("gap", [np.nan, np.inf, 1e20, -1e30, 9.96921e36])
def test_gaps_in_the_truth_are_left_out_and_reported(gap):
    ensemble, truth = gridded()
    holed = truth.copy()
    holed[2, :, 0] = gap
    with pytest.warns(UserWarning, match="'tas'.*missing_share"):
        result = verify(ensemble, holed, weights=None)
    np.testing.assert_allclose(result.missing_share, [0, 0, 1 / 14, 0, 0])
    expected = energy(ensemble.values[:, 2, :, 1:], truth.values[2, :, 1:])
    assert result.energy_score[2] == pytest.approx(expected)
    assert result.lsd.notnull().all()


def test_a_gap_in_one_member_leaves_the_cell_out_for_all():
    ensemble, truth = gridded()
    ensemble[3, 2, :, 0] = np.nan
    with pytest.warns(UserWarning, match="some members.*missing_share"):
        result = verify(ensemble, truth, weights=None)
    np.testing.assert_allclose(result.missing_share, [0, 0, 1 / 14, 0, 0])
    expected = energy(ensemble.values[:, 2, :, 1:], truth.values[2, :, 1:])
    assert result.energy_score[2] == pytest.approx(expected)


@pytest.mark.parametrize(("side", "where"), [(0, (3, 1)), (0, np.s_[:, 1]), (1, 1)])
def test_a_case_that_cannot_be_verified_is_nan(side, where):
    pair = gridded()
    pair[side][where] = np.nan
    with pytest.warns(UserWarning, match="no cell"):
        result = verify(*pair)
    for name in ("energy_score", "lsd", "coverage", "rank_histogram"):
        assert result[name][1].isnull().all()
        assert result[name].drop_isel(time=1).notnull().all()


def test_several_variables_are_verified_one_by_one():
    tas = gridded()
    wind = [side.rename("ua").assign_attrs(units="m s-1") for side in gridded(seed=1)]
    wind = [xr.concat([side, 2 * side], "level").assign_coords(level=[850, 500]) for side in wind]
    both = [xr.Dataset({"tas": a, "ua": b}) for a, b in zip(tas, wind, strict=True)]
    result = verify(*both)
    assert result.crps.dims == ("time", "variable")
    assert list(result.variable_units.values) == ["K", "m s-1"]
    for name, pair in (("tas", tas), ("ua", wind)):
        own = result.sel(variable=name, drop=True)
        xr.testing.assert_allclose(own, verify(*pair))
    xr.testing.assert_identical(verify(*(side[["tas"]] for side in both)), verify(*tas))


@pytest.mark.parametrize("form", ["plain", "curvilinear", "unstructured", "line"])
def test_other_kinds_of_field(form):
    ensemble, truth = map(getattr(builders, form), gridded())
    result = verify(ensemble, truth, weights=None)
    assert result.crps.dims == (("case",) if form == "plain" else ("time",))
    assert result.energy_score[1] == pytest.approx(energy(ensemble.values[:, 1], truth.values[1]))
    has_grid = form in ("plain", "curvilinear")
    assert (result.lsd.notnull() == has_grid).all()
    assert (result.patch_mmd.notnull() == has_grid).all()


def test_one_case_one_cell_and_named_cases():
    ensemble, truth = gridded()
    whole = verify(ensemble, truth)
    xr.testing.assert_allclose(verify(ensemble.isel(time=2), truth), whole.isel(time=2))
    point = verify(*(side.isel(lat=0, lon=0) for side in (ensemble, truth)))
    np.testing.assert_allclose(point.crps, point.energy_score)
    storms = [side.drop_vars("time").rename(time="storm") for side in (ensemble, truth)]
    np.testing.assert_allclose(verify(*storms, dim="storm").crps, whole.crps)


def test_reliable_and_narrow_ensembles_are_told_apart():
    draws = xr.DataArray(np.random.default_rng(0).normal(size=(21, 30, 400)))
    ensemble, truth = builders.split(draws.rename(dim_0="sample", dim_1="case"))
    good, narrow = (verify(k * ensemble, truth).mean("case") for k in (1, 0.5))
    np.testing.assert_allclose(good.coverage, good.nominal, atol=0.015)
    assert narrow.coverage.sel(nominal=0.9) < 0.65
    assert good.fair_crps == pytest.approx(np.pi**-0.5, abs=0.012)
    assert good.spread_error_ratio == pytest.approx(1, abs=0.02)
    assert narrow.fair_energy_score > good.fair_energy_score


def test_bad_input_names_the_fix():
    ensemble, truth = gridded()
    with pytest.raises(ValueError, match=r"rename\(run='sample'\)"):
        verify(ensemble.rename(sample="attempt"), truth)
    with pytest.raises(ValueError, match="truth has a 'sample'"):
        verify(ensemble, ensemble)
    with pytest.raises(TypeError, match="ndarray"):
        verify(ensemble.values, truth)
    with pytest.raises(ValueError, match="seed"):
        verify(ensemble, truth, seed=-1)
    with pytest.raises(ValueError, match="weights"):
        verify(ensemble, truth, weights="cos")


@pytest.mark.parametrize(
    "name", ["member", "number", "realization", "ensemble", "member_id", "ens"]
)
def test_any_usual_name_for_the_members(name):
    ensemble, truth = gridded(n=2)
    other = ensemble.rename(sample=name).assign_coords({name: np.arange(1, 7)})
    xr.testing.assert_identical(verify(other.transpose(..., name), truth), verify(ensemble, truth))


def test_brier_score_and_reliability_by_their_definitions():
    ensemble, truth = (side.round() for side in gridded())
    result = verify(ensemble.chunk(time=2), truth, weights=None, thresholds=[289, 286]).compute()
    assert result.threshold.values.tolist() == [289, 286]
    assert result.threshold.units == "K"
    for threshold in (289, 286):
        at, votes, event = result.sel(threshold=threshold), ensemble > threshold, truth > threshold
        chance = votes.mean("sample")
        np.testing.assert_allclose(at.brier_score, ((chance - event) ** 2).mean(["lat", "lon"]))
        fair = (chance - event) ** 2 - votes.var("sample", ddof=1) / 6
        np.testing.assert_allclose(at.fair_brier_score, fair.mean(["lat", "lon"]), atol=1e-12)
        table = at.reliability.mean("time").sel(probability=0.5)
        assert table.sum() == pytest.approx(float((chance == 0.5).mean()))
        assert table.sel(event=1) / table.sum() == pytest.approx(event.values[chance == 0.5].mean())


def test_each_variable_has_its_own_thresholds():
    tas = gridded()
    both = [xr.Dataset({"tas": side, "ua": (side - 288).assign_attrs(units="m/s")}) for side in tas]
    brier = verify(*both, thresholds={"tas": 289, "ua": [1, 2]}).brier_score
    np.testing.assert_allclose(
        brier.sel(variable="tas", threshold=289), brier.sel(variable="ua", threshold=1)
    )
    assert brier.sel(variable="tas", threshold=[1, 2]).isnull().all()


@pytest.mark.parametrize("bad", ["1 mm", [], [[1, 2]], np.nan, {"pr": 1}, gridded()[1][0, 0]])
def test_bad_thresholds_are_refused(bad):
    with pytest.raises((TypeError, ValueError), match="thresholds"):
        verify(*gridded(), thresholds=bad)


def test_field_pvalues_are_even_for_an_exchangeable_truth_and_small_for_narrow_members():
    draws = xr.DataArray(np.random.default_rng(0).normal(size=(5, 600, 30)))
    ensemble, truth = builders.split(draws.rename(dim_0="sample", dim_1="case"))
    ranks = np.rint(5 * verify(ensemble, truth).field_pvalue.values).astype(int)
    np.testing.assert_allclose(np.bincount(ranks)[1:] / 600, 0.2, atol=0.05)
    assert (verify(0.3 * ensemble[:, :20], truth[:20]).field_pvalue == 0.2).all()


@pytest.mark.slow
def test_thirty_thousand_members_need_little_memory():
    members = xr.DataArray(np.random.default_rng(0).normal(size=(30_000, 1)), dims=("sample", "x"))
    tracemalloc.start()
    result = verify(members, xr.DataArray([0.0], dims="x"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 300e6
    exact = (2**0.5 - 1) / np.pi**0.5
    np.testing.assert_allclose([result.crps, result.energy_score], exact, atol=0.005)


@pytest.mark.parametrize("lazy", [False, True])
def test_gaps_are_warned_of_once_in_each_verification(lazy):
    ensemble, truth = gridded()
    truth[1:, :, 0] = np.nan
    ensemble, names = ensemble.chunk(time=1) if lazy else ensemble, set()
    for _ in range(2):
        with pytest.warns(UserWarning, match="missing_share") as said:
            scores = verify(ensemble, truth).crps
            scores.compute()
        assert len(said) == 1
        names.add(tokenize(scores))
    assert len(names) == 1
