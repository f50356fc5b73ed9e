"""What `tune` takes for granted, chooses and says."""

import re

import numpy as np
import pytest

from tests.margins.build import labelled, rain, shared_noise, temperature
from xcpd._model import search
from xcpd._model.trials import Trial

FIXED = {"score": "l2", "localize": None}


def test_it_says_what_it_chose_and_gained(capsys, monkeypatch):
    monkeypatch.setattr(search, "find_spec", lambda name: None)
    prediction, truth, *_ = temperature(150)
    truth[3, 1] = np.nan
    with pytest.warns(UserWarning, match="tune uses all the rest") as caught:
        trials = prediction.cpd.tune(truth, **FIXED).trials
    assert len(caught) == 1
    words = " ".join(capsys.readouterr().out.split())
    assert "the ensemble's spread" in words and "scikit-learn is missing" in words
    plain = trials.crps[(trials.margins == "None") & (trials.correction == "None")].item()
    stated = float(re.search(r"CRPS was ([\d.]+)% lower", words)[1])
    assert stated == pytest.approx(100 * (1 - trials.crps[0].item() / plain), abs=0.06)


@pytest.mark.parametrize(
    ("coverage", "cases", "wins"),
    [(0.9, 400, True), (0.86, 400, True), (0.7, 400, False), (0.7, 20, True)],
)
def test_a_small_gain_is_refused_if_its_sets_plainly_cover_too_little(coverage, cases, wins):
    def trial(score, coverage):
        return Trial(None, score, score, coverage, cases, 0, np.full(15, score))

    sound, sharper = trial(1.0, 0.9), trial(0.98, coverage)
    assert sharper.beats(sound, margin=0.001) == wins
    assert sound.beats(sharper, margin=0.001) != wins


def test_rain_gets_its_bound_from_its_name(capsys):
    prediction, truth, _ = rain(150)
    with pytest.warns(UserWarning, match="bounds"):
        prediction.cpd.calibrate(truth)
    members = prediction.cpd.sample(prediction.cpd.tune(truth, **FIXED), 10).compute()
    assert "bounds=(0, None)" in " ".join(capsys.readouterr().out.split())
    assert np.mean(members.values == 0) == pytest.approx(np.mean(truth.values == 0), abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("side", ["previous", "next"])
def test_only_earlier_predictions_are_used(side):
    rng = np.random.default_rng(0)
    signal = 2 * shared_noise(rng, 400, 3)
    other = np.roll(signal, 1 if side == "previous" else -1, axis=0)
    prediction = labelled(signal, "x")
    truth = labelled(signal + other + 0.3 * shared_noise(rng, 400, 3), "x")
    cal = prediction[:300].cpd.tune(truth, **FIXED)
    error = (prediction[300:].cpd.sample(cal, 10).mean("sample") - truth)[1:-1].std()
    assert error < 0.4 if side == "previous" else error > 1.6
    # Without the day before, a case falls back on margins that are as wide as they must then be.
    assert prediction[[350]].cpd.sample(cal, 10).std("sample").mean() > 1.5
