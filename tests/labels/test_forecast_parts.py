"""Ensembles and further predictors in the prediction."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.labels.build import dates, grid, series
from xcpd._labels import Layout
from xcpd._stores.layout_format import dump_layout, load_layout

TRUTH = grid([10, 20, 30], [0, 5], n=6).assign_attrs(units="K")


def ensemble(dim="member", offsets=(-1.0, 0.0, 2.0), field=TRUTH):
    return (field + xr.DataArray(list(offsets), dims=dim)).rename("tas").assign_attrs(field.attrs)


@pytest.mark.parametrize("dim", ["member", "number", "Realization", "ensemble", "ens", "sample"])
@pytest.mark.parametrize("lazy", [False, True])
def test_members_under_any_usual_name_are_read_side_by_side(dim, lazy):
    celsius = (ensemble(dim) - 273.15).assign_attrs(units="degC")[1:, ::-1]
    prediction = celsius.chunk({dim: 1}) if lazy else celsius
    layout = Layout.learn(prediction, TRUTH, ensemble=True)
    pairs = layout.pair(prediction, TRUTH)
    assert (layout.member_dim, pairs.samples, pairs.prediction.shape) == (dim, None, (5, 3, 6))
    errors = np.asarray(pairs.prediction - pairs.truth[:, None])
    np.testing.assert_allclose(errors, np.broadcast_to([[-1], [0], [2]], errors.shape), atol=1e-9)


def test_a_later_ensemble_may_have_another_name_and_size_but_not_be_a_mean():
    layout = load_layout(dump_layout(Layout.learn(ensemble(), TRUTH, ensemble=True)))
    values, _ = layout.prediction(ensemble("number", [3.0, 4.0]).isel(time=0))
    np.testing.assert_array_equal(values, TRUTH.values[0].ravel() + np.array([[3], [4]]))
    with pytest.raises(ValueError, match="not their mean"):
        layout.prediction(TRUTH)


@pytest.mark.parametrize(
    ("truth", "options"),
    [(TRUTH, {"dim": ["time", "number"]}), (TRUTH, {"by": "member"}), (ensemble("number"), {})],
)
def test_members_that_are_cases_or_in_the_truth_too_are_no_ensemble(truth, options):
    assert Layout.learn(ensemble(), truth, ensemble=True, **options).member_dim is None


def test_two_dimensions_of_members_are_refused_until_stacked():
    both = ensemble("number", field=ensemble())
    with pytest.raises(ValueError, match="several dimensions of members"):
        Layout.learn(both, TRUTH, ensemble=True)
    stacked = both.stack(members=["member", "number"])
    assert Layout.learn(stacked, TRUTH, ensemble=True).prediction(stacked)[0].shape == (6, 9, 6)


def test_an_ensemble_on_start_and_lead_pairs_with_a_truth_laid_out_alike():
    observed = series(dates("2000-01-01", 8, "D"))
    leads = pd.Index(pd.to_timedelta([1, 2], "D"), name="lead")
    truth = xr.concat([observed.shift(time=-k) for k in (1, 2)], leads).isel(time=slice(6))
    prediction = ensemble(field=truth)
    pairs = Layout.learn(prediction, truth, ensemble=True).pair(prediction, truth[:, 1:])
    assert len(pairs.rows) == 10
    np.testing.assert_array_equal(pairs.prediction[:, 1], pairs.truth)


@pytest.mark.parametrize("lazy", [False, True])
def test_predictors_are_laid_on_the_truths_cells_in_their_own_units(lazy):
    prediction = ensemble().assign_attrs(units="degC").to_dataset()
    prediction["spread"] = (2 * TRUTH).assign_attrs(units="degC")
    prediction["cloud"] = ensemble(offsets=(0.0, 1.0, 5.0))
    prediction["index"] = ("time", np.arange(6.0))
    prediction = prediction.assign_coords(height=("lat", [1.0, 2, 3])).isel(lat=[2, 1, 0])
    prediction = prediction.chunk(time=2) if lazy else prediction
    names = ["spread", "cloud", "index", "height"]
    layout = Layout.learn(prediction, TRUTH.to_dataset(), ensemble=True, predictors=names)
    layout = load_layout(dump_layout(layout))
    flat = TRUTH.values.reshape(6, 6)
    expected = [2 * flat, flat + 2, np.arange(6.0)[:, None], np.repeat([1.0, 2, 3], 2)]
    new, paired = layout.forecast(prediction)[1], layout.pair(prediction, TRUTH[2:]).predictors
    for name, values in zip(names, expected, strict=True):
        np.testing.assert_allclose(new[name], np.broadcast_to(values, (6, 6)))
        np.testing.assert_allclose(paired[name], np.broadcast_to(values, (6, 6))[2:])

    with pytest.raises(ValueError, match="predictor 'cloud' is not among"):
        layout.forecast(prediction.drop_vars("cloud"))
    with pytest.raises(ValueError, match="'spread' is in 'K', but was in 'degC'"):
        layout.forecast(prediction.assign(spread=prediction["spread"].assign_attrs(units="K")))
