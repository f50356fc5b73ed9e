"""`update(learn=True)`: what it follows, what it skips and what it writes."""

import numpy as np
import pytest
import xarray as xr

import xcpd
from tests.daily.build import persistent, with_leads
from tests.helpers import make_pair

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def same(one, other, prediction):
    xr.testing.assert_identical(one.scores, other.scores)
    xr.testing.assert_identical(*(prediction.cpd.sample(c, 4).compute() for c in (one, other)))


def test_the_centre_and_spread_are_those_of_an_autoregression_at_each_horizon():
    rho = 0.8
    prediction, truth = persistent(420, rho, (8, 8))
    cal = prediction[:399].cpd.calibrate(truth).update(prediction[399], truth, learn=True)
    members = prediction[400:].cpd.sample(cal, 300).compute() - prediction
    last = (truth - prediction)[399].values.ravel()
    for ahead in (1, 2, 4, 16):
        errors = members.isel(time=ahead - 1)
        slope = errors.mean("sample").values.ravel() @ last / (last @ last)
        assert slope == pytest.approx(rho**ahead, abs=0.08)
        spread = np.sqrt(errors.var("sample").mean())
        assert spread == pytest.approx(np.sqrt(1 - rho ** (2 * ahead)), rel=0.08)


@pytest.mark.slow
def test_only_the_variable_whose_errors_persist_is_moved():
    sides = zip(persistent(301, 0.9), persistent(301, 0.0, seed=1), strict=True)
    prediction, truth = (xr.Dataset({"a": a, "b": 100 * b}) for a, b in sides)
    cal = prediction.isel(time=slice(290)).cpd.calibrate(truth)
    cal = cal.update(prediction.isel(time=slice(300)), truth, learn=True)
    new = prediction.isel(time=[300])
    members = new.cpd.sample(cal, 280).compute()
    moved = np.sqrt(((members.mean("sample") - new) ** 2).mean())
    assert moved.a > 0.5
    assert moved.b < 15
    np.testing.assert_allclose(new.cpd.score(members, cal), members.cpd_threshold, rtol=1e-5)


def test_members_keep_their_bounds_and_levels_when_the_centre_would_leave_them():
    prediction, truth = (np.maximum(side - 288, 0) for side in persistent(130, 0.9))
    cal = prediction[:100].cpd.calibrate(truth, bounds=(0, None))
    cal = cal.update(prediction[:125], truth, learn=True)
    members = prediction[125:].cpd.sample(cal, 10).compute()
    assert members.min() == 0
    scores = prediction[125:].cpd.score(members, cal)
    np.testing.assert_allclose(scores, members.cpd_threshold, rtol=1e-4)


@pytest.mark.parametrize("options", [{}, {"correction": "bias", "localize": True, "score": "l1"}])
def test_a_repeat_changes_nothing_and_a_store_goes_on_alike(options, tmp_path):
    prediction, truth = persistent(90, 0.7)
    cal = prediction[:60].cpd.calibrate(truth, **options)
    once = cal.update(prediction[60:70], truth, learn=True, window=40)
    same(once, cal.update(prediction[:70], truth, learn=True, window=40), prediction[80:])
    same(once, once.update(prediction[:70], truth, learn=True), prediction[80:])
    once.to_zarr(tmp_path / "cal.zarr")
    opened = xcpd.open_calibration(tmp_path / "cal.zarr")
    later = [c.update(prediction[:80], truth) for c in (once, opened)]
    same(*later, prediction[80:])
    np.testing.assert_array_equal(later[1].scores.time, prediction.time[40:80])


def test_each_lead_is_taken_as_its_truth_arrives():
    prediction, truth = make_pair(50)
    runs = with_leads(prediction)
    cal = runs[:40].cpd.calibrate(truth)
    with pytest.warns(UserWarning, match="nothing to add yet"):
        cal = cal.update(runs[40:41], truth[:41], learn=True)
    for known, count in [(42, 81), (42, 81), (43, 82)]:
        cal = cal.update(runs[40:41], truth[:known], learn=True)
        assert cal.scores.count() == count
    # A file may also hold the days to come, as NaN.
    pending = truth.where(truth.time < truth.time[43])
    assert cal.update(runs[38:], pending, learn=True).scores.count() == 83


@pytest.mark.parametrize("learn", [None, True])
@pytest.mark.parametrize("side", [0, 1])
def test_a_plainly_faulty_case_is_left_out_until_it_is_corrected(side, learn):
    pair = make_pair(60)
    cal = pair[0][:50].cpd.calibrate(pair[1])
    faulty = [field[50:53].copy() for field in pair]
    faulty[side][2] -= 273.15
    with pytest.warns(UserWarning, match=f"out 2000-02-22.* the {('prediction', 'truth')[side]}'s"):
        spoilt = cal.update(*faulty, learn=learn)
    sound = cal.update(pair[0][50:52], pair[1], learn=learn)
    xr.testing.assert_equal(*(pair[0][55:].cpd.sample(c, 5) for c in (spoilt, sound)))
    assert spoilt.update(pair[0][52], pair[1], learn=learn).scores.size == 53


def test_one_wild_error_is_warned_of_and_does_not_linger():
    prediction, truth = make_pair(130)
    truth[100] += 30
    cal = prediction[:100].cpd.calibrate(truth)
    with pytest.warns(UserWarning, match="2000-04-10 is over ten times"):
        cal = cal.update(prediction[:110], truth, learn=True)
    members = prediction[110].cpd.sample(cal, 20, alpha=0.5)
    assert np.sqrt(((members - prediction[110]) ** 2).mean()) < 1.3


@pytest.mark.slow
def test_a_long_stretch_at_once_leaves_the_level_sound():
    prediction, truth = make_pair(700)
    truth[200:] += 2
    cal = prediction[:200].cpd.calibrate(truth).update(prediction[:690], truth, learn=True)
    # The errors have a unit spread about the new bias.
    members = prediction[690].cpd.sample(cal, 200, alpha=0.1).compute() - prediction[690]
    assert members.mean() == pytest.approx(2, abs=0.2)
    assert members.std() == pytest.approx(1.15, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("margins", [None, "location_scale"])
def test_an_update_writes_a_few_fields(margins, tmp_path):
    prediction, truth = make_pair(42, (150, 200), dtype="float32")
    path = tmp_path / "cal.zarr"
    truth[41, :9] = np.nan
    prediction[:40].cpd.calibrate(truth, margins=margins, missing="keep").to_zarr(path)
    for day in (40, 41):
        before = {file: file.stat().st_mtime_ns for file in path.rglob("*")}
        cal = xcpd.open_calibration(path).update(prediction[day], truth, learn=True, window=40)
        cal.to_zarr(path, overwrite=True)
        changed = [f for f in path.rglob("*") if f.stat().st_mtime_ns != before.get(f)]
        assert sum(f.stat().st_size for f in changed if f.is_file()) < 7 * truth[0].nbytes


def test_undated_cases_are_learnt_once():
    prediction, truth = (x.drop_vars("time").rename(time="case") for x in persistent(60, 0.8))
    cal = prediction[:40].cpd.calibrate(truth[:40], dim="case")
    once = cal.update(prediction[40:], truth[40:], learn=True)
    assert once.scores.size == 60
    same(once, once.update(prediction[40:], truth[40:], learn=True), prediction[:2])


@pytest.mark.parametrize("margins", [None, "location_scale"])
def test_truths_with_gaps_are_learnt_from(margins):
    prediction, truth = persistent(330, 0.9)
    gappy = truth.where(np.random.default_rng(1).random(truth.shape) > 0.2)
    cal = prediction[:300].cpd.calibrate(truth, margins=margins, missing="keep")
    cal = cal.update(prediction[:329], gappy, learn=True)
    assert cal.scores.size == 329
    with pytest.raises(ValueError, match="already in it"):
        cal.update(prediction[328], gappy, learn=False)
    for base in ("responses", "residuals"):
        members = prediction[329].cpd.sample(cal, 329, base=base).compute()
        assert members.notnull().all()
    # Where yesterday's error is known, 90% of it is expected to last.
    moved, last = members.mean("sample") - prediction[329], gappy[328] - prediction[328]
    assert (moved * last).sum() / (last**2).sum() == pytest.approx(0.9, abs=0.2)


@pytest.mark.slow
def test_a_free_run_can_go_on_in_short_pieces_while_it_learns():
    run, truth = (make_pair(300, (3, 4), seed=seed, freq="MS")[seed] for seed in (0, 1))
    truth[120:] += 3
    cal = run[:120].cpd.calibrate(truth, correction="climate")
    cal = cal.update(run[:240], truth, learn=True).update(run[240:243], truth)
    assert run[243:246].cpd.sample(cal, 20).mean().compute() == pytest.approx(291, abs=1)
    with pytest.raises(ValueError, match="too short"):
        run[297:].cpd.sample(cal, 20)


@pytest.mark.slow
def test_what_is_drawn_for_a_gap_does_not_move_the_next_forecast():
    prediction, truth = persistent(302, 0.8, (20, 20))
    cal = prediction[:290].cpd.calibrate(truth, missing="keep")
    cal = cal.update(prediction[:300], truth, learn=True)
    unseen = truth.lat > 45

    def centre(cal):
        return prediction[301].cpd.sample(cal, 300).mean("sample").where(unseen).compute()

    after = centre(cal.update(prediction[300], truth.where(~unseen)))
    # Those cells have told it nothing. A draw of their errors would move them by 0.8 × 0.6.
    assert np.sqrt(((after - centre(cal)) ** 2).mean()) < 0.25
