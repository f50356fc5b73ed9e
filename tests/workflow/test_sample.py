import pickle
import warnings

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import xcpd
from tests.helpers import make_pair, no_compute
from tests.workflow.oracles import area_rms, forecasts, split, with_scores
from xcpd._workflow.graphs import ensemble_graph


@pytest.fixture(scope="module")
def job():
    past, truth, new, _ = split(39, *make_pair(47))
    return new, past.cpd.calibrate(truth), truth - past


def test_the_main_job_on_real_data(real_data, tmp_path):
    pair = xr.open_dataset(real_data / "pairs" / "iberia_tas_ncep_vs_eobs.nc")
    past, rest = split(pair.sizes["time"] * 3 // 4, pair)
    past.prediction.cpd.calibrate(past.truth).to_zarr(tmp_path / "cal.zarr")
    cal = xcpd.open_calibration(tmp_path / "cal.zarr")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        rest.prediction.cpd.sample(cal, 10).cpd.to_zarr(tmp_path / "ensemble.zarr")
        members = xr.open_zarr(tmp_path / "ensemble.zarr").truth.load()
        assert xr.open_zarr(tmp_path / "cal.zarr").score.size == past.sizes["time"]
    assert (members.isnull() == rest.truth.isnull()).all()
    error = area_rms(members - rest.prediction)
    np.testing.assert_allclose(error, members.cpd_threshold, rtol=1e-4)
    assert not members.cpd_status.any()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("base", ["residuals", "responses", "gaussian", "own", "own by time"])
def test_members_lie_on_their_thresholds(base, dtype):
    past, truth, new, _ = split(30, *make_pair(34, dtype=dtype))
    if base.startswith("own"):
        own = truth[:5].rename(time="sample").drop_vars("sample")
        base = own if base == "own" else (own - 288) + new
    members = new.cpd.sample(past.cpd.calibrate(truth), 7, base=base).compute()
    assert members.dims == ("sample", "time", "lat", "lon")
    assert (members.dtype, members.units) == (dtype, "K")
    rtol = 1e-4 if dtype == "float32" else 1e-6
    np.testing.assert_allclose(area_rms(members - new), members.cpd_threshold, rtol=rtol)


def _sources(offsets, bank):
    """Which of the bank's fields each offset is a multiple of."""
    a, b = (x.reshape(*x.shape[:-2], -1) for x in (np.asarray(offsets), np.asarray(bank)))
    cosines = (a / np.linalg.norm(a, axis=-1, keepdims=True)) @ (b.T / np.linalg.norm(b, axis=-1))
    np.testing.assert_allclose(cosines.max(axis=-1), 1)
    return cosines.argmax(axis=-1)


def test_bases_are_past_errors_drawn_without_replacement(job):
    new, cal, errors = job
    used = _sources(new.cpd.sample(cal, 39) - new, errors)
    assert (np.sort(used, axis=0) == np.arange(39)[:, None]).all()
    assert (used[:, 0] != used[:, 1]).any()
    counts = np.bincount(_sources(new[:1].cpd.sample(cal, 100) - new, errors).ravel())
    assert set(counts) == {2, 3}


def test_responses_and_own_fields_are_where_members_start():
    past, truth, new, _ = split(20, *make_pair(21))
    cal, new = past.cpd.calibrate(truth), new[0]
    assert (
        len(set(_sources(new.cpd.sample(cal, 20, base="responses") - new, truth - new.values)))
        == 20
    )
    own = truth[:4].rename(time="sample")
    used = _sources(new.cpd.sample(cal, 4, base=own) - new, own - new.values)
    assert used.tolist() == [0, 1, 2, 3]


def test_the_share_of_members_inside_each_set_is_one_minus_alpha(job):
    new, cal, _ = job
    members, alpha = new.cpd.sample(cal, 200), 1 - np.arange(1, 39) / 40
    share = new.cpd.contains(members, cal, alpha).mean("sample")
    np.testing.assert_allclose(share, np.broadcast_to(1 - alpha, share.shape))
    np.testing.assert_allclose(members.cpd_threshold.max(), cal.scores.max())


@pytest.mark.parametrize(
    ("alpha", "law"),
    [(None, stats.uniform()), ((0.2, 0.5), stats.uniform(0.2, 0.3)), (stats.beta(2, 5),) * 2],
)
@pytest.mark.parametrize("n", [20, 60])
def test_levels_are_stratified_and_shuffled(job, alpha, law, n):
    new, cal, _ = job
    strata = (law.cdf(new.cpd.sample(cal, n, alpha=alpha).cpd_alpha.values) * n).astype(int)
    assert (np.sort(strata, axis=0) == np.arange(n)[:, None]).all()
    assert abs(np.corrcoef(strata.ravel(), np.repeat(np.arange(n), 8))[0, 1]) < 0.3


@pytest.mark.parametrize("alpha", [0.1, [0.5, 0.1, 0.9]])
def test_chosen_levels_are_kept(job, alpha):
    new, cal, _ = job
    members = new[0].cpd.sample(cal, 3, alpha=alpha)
    np.testing.assert_array_equal(members.cpd_alpha, alpha)
    np.testing.assert_allclose(area_rms(members - new[0]), cal.threshold(alpha), rtol=1e-6)


@pytest.fixture(scope="module", params=[{}, {"localize": True, "correction": "pattern"}])
def reference(request):
    past, truth, new, _ = split(40, *make_pair(48, dtype="float32"))
    cal = past.cpd.calibrate(truth + 0.3 * (past[:, :1].values - 288), **request.param)
    return new, cal, new.cpd.sample(cal, 6, seed=3).compute()


@settings(max_examples=12)
@given(
    times=st.lists(st.integers(0, 7), min_size=1, unique=True),
    chunks=st.tuples(*[st.integers(1, 8)] * 3),
    block_bytes=st.sampled_from([400, 3000, 2**20]),
    scheduler=st.sampled_from(["threads", "synchronous"]),
)
def test_members_do_not_depend_on_how_the_work_is_cut(
    reference, times, chunks, block_bytes, scheduler
):
    new, cal, expected = reference
    chosen = new[times].chunk(dict(zip(new.dims, chunks, strict=True)))
    with pytest.MonkeyPatch.context() as patch, no_compute():
        patch.setattr(ensemble_graph, "BLOCK_BYTES", block_bytes)
        members = chosen.cpd.sample(cal, 6, seed=3)
    xr.testing.assert_identical(members.compute(scheduler=scheduler), expected.isel(time=times))


def test_one_time_and_other_processes_give_the_same_members(reference):
    new, cal, expected = reference
    xr.testing.assert_equal(new[2].cpd.sample(cal, 6, seed=3), expected.isel(time=2))
    travelled = pickle.loads(pickle.dumps(new.cpd.sample(cal, 6, seed=3)))
    xr.testing.assert_identical(travelled.compute(), expected)
    assert (new.cpd.sample(cal, 6, seed=4) != expected).mean() > 0.5


def test_a_computed_ensemble_is_the_users_own(job):
    new, cal, _ = job
    lazy = new.cpd.sample(cal, 4)
    for source in (lazy, lazy.persist()):
        first = source.compute()
        expected = first.copy(deep=True)
        first[:] = 0
        xr.testing.assert_identical(source.compute(), expected)


def test_different_ensembles_can_be_computed_together():
    prediction, truth = with_scores(np.arange(1, 20))
    one, other = (prediction.cpd.sample(xcpd.calibrate(prediction, t), 3) for t in (truth, -truth))
    one, other = dask.compute(one, other)
    np.testing.assert_array_equal(one, -other)


def test_variables_and_levels_are_sampled_jointly():
    prediction, truth = make_pair(30)
    level = xr.DataArray([1.0, 2.0], {"level": [500, 850]})
    p, t = (xr.Dataset({"a": x, "b": 1e-3 * x * level}) for x in (prediction, truth))
    offsets = (p.cpd.sample(p.cpd.calibrate(t), 5) - p).compute()
    xr.testing.assert_allclose(offsets.b, 1e-3 * offsets.a * level)


@pytest.mark.parametrize("options", [{}, {"localize": True}, {"score": "gaussian"}])
def test_a_member_keeps_its_base_and_level_across_leads(options):
    prediction, truth = forecasts()
    cal = prediction[:36].cpd.calibrate(truth[:37], **options)
    members = prediction[36:].cpd.sample(cal, 8).compute()
    assert (members.cpd_alpha == members.cpd_alpha.isel(step=0)).all()
    offsets = members - prediction
    assert xr.corr(offsets, offsets.isel(step=0, drop=True), ["lat", "lon"]).min() > 0.95
    if "localize" in options:
        with pytest.raises(ValueError, match="first calibrated lead"):
            prediction.isel(step=2).cpd.sample(cal, 8)
    else:
        xr.testing.assert_equal(prediction[36:, 2].cpd.sample(cal, 8), members.isel(step=2))


@pytest.mark.parametrize("by", [None, "time.season"])
def test_blocks_follow_consecutive_past_cases(by):
    past, truth, new, _ = split(240, *make_pair(264, freq="MS"))
    members = new.cpd.sample(past.cpd.calibrate(truth, by=by), 10, block=12)
    used = _sources(members - new, truth - past).reshape(10, 2, 12)
    assert (np.diff(used) == 1).all()
    assert by is None or (used[..., 0] % 12 == 0).all()


def test_blocks_give_time_means_their_real_spread():
    rng = np.random.default_rng(0)
    prediction, _ = make_pair(1320, freq="MS", shape=(3, 3))
    noise = rng.standard_normal((1320 + 11, 3, 3))
    error = np.lib.stride_tricks.sliding_window_view(noise, 12, axis=0).mean(axis=-1)
    past, truth, new, _ = split(1200, prediction, prediction + error)
    real = error.reshape(-1, 12, 3, 3).mean(axis=1).std()
    cal = past.cpd.calibrate(truth)
    independent, runs = (
        float((new.cpd.sample(cal, 20, block=block) - new).coarsen(time=12).mean().std())
        for block in (None, 12)
    )
    assert runs == pytest.approx(real, rel=0.1)
    assert independent < 0.5 * real


@pytest.mark.parametrize("options", [{}, {"localize": True}, {"correction": "linear"}])
def test_dry_days_ties_and_rounding_below_zero(options):
    rng = np.random.default_rng(0)
    like, _ = make_pair(80)
    wet = rng.random((80, 1, 1)) < 0.3
    prediction, truth = (like.copy(data=wet * rng.gamma(0.5, 1e-4, like.shape)) for _ in range(2))
    prediction[::7] -= 1e-9
    cal = prediction[:60].cpd.calibrate(truth[:60], bounds=(0, None), **options)
    members = prediction[60:].cpd.sample(cal, 30).compute()
    assert (members >= 0).all()
    scores = prediction[60:].cpd.score(members, cal)
    np.testing.assert_allclose(scores, members.cpd_threshold, rtol=1e-6)


def test_members_that_cannot_arrive_raise_or_are_flagged(job):
    new, _, errors = job
    prediction = new.clip(288, 288.1)
    with pytest.warns(UserWarning, match="outside bounds"):
        cal = xcpd.calibrate(errors * 0 + 288, errors + 288, bounds=(288, 288.1))
    with pytest.raises(ValueError, match="on_failure='flag'"):
        prediction[0].cpd.sample(cal, 2).compute()
    flagged = prediction[0].cpd.sample(cal, 2, on_failure="flag").compute()
    assert flagged.cpd_status.all()
    assert flagged.cpd_status.flag_meanings.split()[0] == "on_boundary"


def test_errors_lost_in_rounding_are_named_as_the_cause():
    prediction, _ = make_pair()
    truth = prediction.copy()
    truth[:, -1, 0] = np.nextafter(truth[:, -1, 0], np.inf)
    cal = prediction.cpd.calibrate(truth)
    # Here the smallest possible step is twice as large.
    prediction = 2 * prediction
    with pytest.raises(ValueError, match="lost in the rounding"):
        prediction[0].cpd.sample(cal, 2).compute()


def test_gaps_in_a_new_prediction():
    past, truth, new, _ = split(30, *make_pair(33))
    new[1, 0, 0] = np.nan
    with pytest.raises(ValueError, match="2000-02-01"):
        new.cpd.sample(past.cpd.calibrate(truth), 3)
    members = new.cpd.sample(past.cpd.calibrate(truth, missing="mask"), 3).compute()
    assert (members.isnull() == new.isnull()).all()
    np.testing.assert_allclose(area_rms(members - new), members.cpd_threshold, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n": 0}, "at least 1"),
        ({"n": 2.5}, "whole number"),
        ({"alpha": 10}, "between 0 and 1"),
        ({"alpha": (0.5, 0.1)}, "low < high"),
        ({"alpha": [0.1, 0.2]}, "each of the n=3"),
        ({"alpha": stats.norm()}, "between 0 and 1"),
        ({"base": "truth"}, "'responses'"),
        ({"seed": -1}, "seed"),
        ({"block": 100}, "longest stretch has 39"),
        ({"block": 2, "base": "gaussian"}, "runs of past cases"),
        ({"solver": "rk4"}, "'euler'"),
        ({"repulsion": True}, "Repulsion"),
        ({"on_failure": "ignore"}, "'flag'"),
    ],
)
def test_bad_options_are_refused_at_once(job, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        job[0].cpd.sample(job[1], **{"n": 3, **options})


def test_too_many_members_for_repulsion_are_refused(job):
    with pytest.raises(ValueError, match="at most 10,000; got n=100,000"):
        job[0].cpd.sample(job[1], 100_000, repulsion=xcpd.Repulsion())


def test_a_field_too_large_for_memory_is_refused(job):
    with pytest.raises(ValueError, match=r"needs about .* GB in one task"):
        job[0].cpd.sample(job[1], 10**11, repulsion=xcpd.Repulsion())
    with pytest.raises(ValueError, match="smaller n"):
        job[0].cpd.sample(job[1], 10**11)
