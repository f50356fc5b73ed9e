"""Cells that start on a bound stay there: dry cells are not lifted into drizzle."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from tests.numerics.problems import NAMES, Problem, assert_arrived, geometry_of, make_problem
from xcpd import scores
from xcpd._numerics.flow import Repulsion, score_fields
from xcpd._numerics.geometry import Block, Geometry

RAIN = {"bounds": [(0, np.inf)], "sticky": [True]}


def showers(name, **options):
    """A problem whose levels lie a little inside its starts, and which of their cells are dry."""
    p = make_problem(name, offset=0.0, **options)
    p = replace(p, prediction=np.abs(p.prediction) / 3)
    centres = np.repeat(p.prediction, 4, axis=0)
    starts = np.maximum(p.bank[:8], -centres)
    levels = score_fields(p.score, p.geometry, 0.97 * starts, centres).reshape(2, 4)
    return replace(p, bank=starts, thresholds=levels), (starts == -centres).reshape(2, 4, -1)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", sorted(set(NAMES) - {"trajectory"}))
def test_dry_cells_stay_exactly_dry_on_the_level_set(name, dtype, backend):
    p, dry = showers(name, dtype=dtype)
    members = backend.flow(p, **RAIN)
    assert_arrived(p, members)
    assert dry.mean() > 0.1
    assert not members.fields[dry].any()
    assert backend.flow(p, bounds=RAIN["bounds"]).fields[dry].any()


def test_repulsion_and_euler_leave_dry_cells_dry(backend):
    p, dry = showers("l2")
    for options in ({"repulsion": Repulsion(steps=3)}, {"solver": "euler"}):
        members = backend.flow(p, **RAIN, **options)
        assert_arrived(p, members)
        assert not members.fields[dry].any()


def test_cells_are_released_only_for_a_level_that_is_out_of_reach(backend):
    # The dry cell alone scores √(4/2).
    centre, bank, levels = np.array([[2.0, 1]]), np.array([[-3.0, 4]]), np.array([[2.0, 1]])
    p = Problem(scores.L2(), geometry_of((2,)), centre, bank, np.array([[0, 0]]), levels)
    members = backend.flow(p, **RAIN)
    assert_arrived(p, members)
    released = centre[0] + bank[0] / np.sqrt(12.5)
    np.testing.assert_allclose(members.fields[0], [[0, 3], released], rtol=1e-5)


def test_cells_that_are_nearly_dry_in_the_prediction_are_released_last(backend):
    centre, bank = np.array([[3.0, 0.3, 1]]), np.array([[-3.0, -0.3, 4]])
    p = Problem(scores.L2(), geometry_of((3,)), centre, bank, np.array([[0]]), np.array([[1.0]]))
    members = backend.flow(p, **RAIN)
    assert_arrived(p, members)
    assert members.fields[0, 0, 0] > 0 == members.fields[0, 0, 1]


def test_only_sticky_variables_hold_and_upper_bounds_do_too(backend):
    geometry = Geometry.build((Block("cloud", 0, (2,)), Block("wind", 2, (2,))))
    centre = np.array([[33.3, 50, 1, 9]], "float32")
    bank = np.array([[100, 90, 0, 20]], "float32") - centre
    p = Problem(scores.L2(), geometry, centre, bank, np.array([[0]]), np.array([[36.0]]))
    members = backend.flow(p, bounds=[(0, 100), (0, np.inf)], sticky=[True, False])
    assert_arrived(p, members)
    assert members.fields[0, 0, 0] == 100
    assert members.fields[0, 0, 2] > 0
    with pytest.raises(ValueError, match="one flag for each variable"):
        backend.flow(p, sticky=[True])


@pytest.mark.parametrize("score", [scores.L2(), scores.L1()])
@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_which_cells_are_released_does_not_depend_on_the_units(score, unit, backend):
    centre, bank = unit * np.array([[6.0, 0.3, 1]]), unit * np.array([[-6.0, -0.3, 4]])
    p = Problem(score, geometry_of((3,)), centre, bank, np.array([[0]]), np.array([[1.0]]))
    members = backend.flow(p, **RAIN, scale=[unit])
    assert_arrived(p, members, scale=[unit])
    assert members.fields[0, 0, 0] > 0 == members.fields[0, 0, 1]


@pytest.mark.parametrize("share", [0.8, 1.5])
def test_bounded_l2_members_are_the_rescaled_starts_that_scipy_finds(share, backend):
    p, dry = showers("l2")
    p = replace(p, thresholds=share * p.thresholds)
    members, valid = backend.flow(p, **RAIN), p.geometry.valid
    assert members.evaluations.max() <= 8

    def field(factor, at):
        return np.maximum(p.prediction[at[0]] + factor * p.bank[p.index[at]], 0) * ~dry[at]

    def gap(factor, at):
        squares = (field(factor, at) - p.prediction[at[0]]) ** 2 * p.geometry.weights
        return np.sqrt(squares[valid].sum()) - p.thresholds[at]

    for at in np.ndindex(p.index.shape):
        expected = field(brentq(gap, 0, 10, args=(at,)), at)
        np.testing.assert_allclose(members.fields[at], expected, atol=1e-4)
