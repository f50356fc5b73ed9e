"""Every score through the same promises of the flow."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, stats
from scipy.spatial import KDTree

from tests.numerics.problems import (
    NAMES,
    Backend,
    Problem,
    assert_arrived,
    geometry_of,
    make_problem,
    misses,
    smooth,
)
from xcpd import scores
from xcpd._numerics.flow import STATUS_MEANINGS, Repulsion, score_fields
from xcpd._numerics.geometry import Block, Geometry
from xcpd._numerics.scores import resolve_score

GRIDDED = [name for name in NAMES if name != "trajectory"]
HOST = Backend(np.asarray)
KINDS = {
    "kelvin": {"dtype": "float32"},
    "rain": {"dtype": "float32", "unit": 1e-5, "offset": 3.0, "uneven": False},
    "tiny": {"shape": (4, 4), "uneven": False},
    "large": {"shape": (65, 67), "dtype": "float32", "uneven": False},
}


def meanings(members):
    return {STATUS_MEANINGS[code] for code in members.status.ravel()}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", NAMES)
def test_members_arrive_on_every_device(name, kind, backend):
    p = make_problem(name, **KINDS[kind])
    members = backend.flow(p)
    assert_arrived(p, members)
    if backend.move is not HOST.move:
        spread = np.nanstd(p.bank)
        np.testing.assert_allclose(members.fields, HOST.flow(p).fields, atol=0.02 * spread, rtol=0)


@pytest.mark.parametrize("name", NAMES)
def test_members_arrive_from_responses(name, backend):
    p = make_problem(name)
    other = 3 * smooth(np.random.default_rng(1), 20, p.geometry.blocks[0].shape)
    p = replace(p, bank=p.bank + other)
    assert_arrived(p, backend.flow(p))


@pytest.mark.parametrize("name", NAMES)
def test_members_are_inside_bounds_and_on_the_level_set(name, backend):
    p = make_problem(name, dtype="float32")
    low, high = 284.00001, 291.99999  # Neither is a float32.
    p = replace(p, prediction=np.clip(p.prediction, 284.1, 291.9))
    members = backend.flow(p, bounds=[(low, high)])
    assert_arrived(p, members)
    values = members.fields[..., p.geometry.valid].astype(np.float64)
    assert low <= values.min() <= values.max() <= high
    assert values.min() < low + 1e-4 or values.max() > high - 1e-4


@pytest.mark.parametrize("name", GRIDDED)
def test_variables_are_scaled_and_bounded_separately(name, backend):
    p = make_problem(name, shape=(2, 6, 7), offset=9.0)
    blocks = (Block("a", 0, (6, 7), True), Block("b", 42, (6, 7), True))
    p = replace(p, geometry=Geometry.build(blocks, None, p.geometry.valid))
    units = np.repeat([2.0**-17, 128.0], 42)
    converted = replace(p, prediction=p.prediction * units, bank=p.bank * units)
    members = backend.flow(converted, scale=units[::42], bounds=[(0, np.inf), (-np.inf, 128 * 17)])
    assert_arrived(converted, members, scale=units[::42])
    expected = HOST.flow(p, bounds=[(0, np.inf), (-np.inf, 17)]).fields
    np.testing.assert_allclose(members.fields / units, expected, atol=1e-4)


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"huber", "l2_spectral"}))
def test_members_do_not_depend_on_units(name):
    plain, small = (HOST.flow(make_problem(name, unit=unit)).fields for unit in (1.0, 2.0**-17))
    np.testing.assert_allclose(small * 2.0**17, plain, atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", ["kelvin", "large"])
@pytest.mark.parametrize("name", NAMES)
def test_a_member_does_not_depend_on_its_company(name, kind):
    p = make_problem(name, **KINDS[kind])
    together = HOST.flow(p).fields
    for g, m in [(0, 1), (1, 0), (1, 3)]:
        one = np.s_[g : g + 1, m : m + 1]
        alone = replace(
            p, prediction=p.prediction[one[0]], index=p.index[one], thresholds=p.thresholds[one]
        )
        np.testing.assert_array_equal(HOST.flow(alone).fields[0, 0], together[g, m])


def exact_flow(p, g, m):
    """The paper's ODE, with the score itself as time, integrated tightly."""
    start, prediction = np.nan_to_num(p.bank[p.index[g, m]]), np.nan_to_num(p.prediction[g : g + 1])
    weights = np.where(p.geometry.valid, p.geometry.weights, 1)

    def velocity(_, r):
        gradient = p.score.gradient(r[None], prediction, p.geometry)[0]
        return gradient / weights / (gradient**2 / weights).sum()

    span = p.score.value(start[None], prediction, p.geometry)[0], p.thresholds[g, m]
    return integrate.solve_ivp(velocity, span, start, rtol=1e-9, atol=1e-11).y[:, -1], start


def distance_from_flow(p, members, g, m):
    end, start = exact_flow(p, g, m)
    found = np.nan_to_num(members.fields[g, m] - p.prediction[g])
    return np.linalg.norm(found - end) / np.linalg.norm(end - start)


def outward(p):
    """Going inward, the kinked flows slide along their kinks, which stalls an ODE solver."""
    starts = score_fields(p.score, p.geometry, p.bank[:8], np.repeat(p.prediction, 4, axis=0))
    return replace(p, thresholds=1.3 * starts.reshape(2, 4))


@pytest.mark.parametrize("name", ["l2", "huber", "gaussian", "student_t"])
def test_closed_forms_are_the_ode(name, backend):
    p = make_problem(name)
    members = backend.flow(p)
    assert max(distance_from_flow(p, members, 0, m) for m in range(4)) < 1e-4


@pytest.mark.parametrize("score", ["l1", "psd", scores.Wavelet(periodic=True)], ids=str)
def test_kinked_closed_forms_are_the_ode(score, backend):
    p = outward(make_problem(score, shape=(16, 16), uneven=False, offset=0.0))
    assert distance_from_flow(p, backend.flow(p), 0, 0) < 1e-4


def test_l1_shrinks_by_soft_thresholding(backend):
    bank = np.array([[3.0, -1.0, 0.5, -2.0]])
    p = Problem(scores.L1(), geometry_of((4,)), 0 * bank, bank, np.array([[0]]), np.array([[0.5]]))
    np.testing.assert_allclose(backend.flow(p).fields[0, 0], [1.5, 0, 0, -0.5], atol=1e-5)


def test_sobolev_ends_nearer_the_ode_than_euler(backend):
    p = make_problem("sobolev")
    auto, euler = (backend.flow(p, solver=solver) for solver in ("auto", "euler"))
    for m in range(4):
        assert distance_from_flow(p, auto, 0, m) < min(0.02, distance_from_flow(p, euler, 0, m))


def test_euler_is_the_papers_twenty_steps(backend):
    p = make_problem(scores.Sobolev(periodic=True), uneven=False)
    r, tau, prediction = p.bank[:1], p.thresholds[0, 0], p.prediction[:1]
    speed = np.log(abs(p.score.value(r, prediction, p.geometry)[0] - tau) / (1e-6 * tau))
    for _ in range(20):
        value, g = (f(r, prediction, p.geometry) for f in (p.score.value, p.score.gradient))
        r = r - speed / 20 * (value - tau) * g / (g**2).sum()
    found = backend.flow(p, solver="euler").fields[0, :1] - prediction
    np.testing.assert_allclose(found, r, atol=1e-10)


def test_euler_reports_its_misses(backend):
    p = make_problem("l1")
    p = replace(p, thresholds=p.thresholds / 50)
    members = backend.flow(p, solver="euler")
    assert meanings(members) == {"not_converged"}
    assert misses(p, members).min() > 1e-6
    assert_arrived(p, backend.flow(p))


@pytest.mark.parametrize("name", sorted(set(NAMES) - {"gaussian", "student_t", "knn"}))
def test_a_threshold_of_zero_gives_the_prediction(name, backend):
    p = make_problem(name, dtype="float32")
    members = backend.flow(replace(p, thresholds=0 * p.thresholds))
    assert not members.status.any()
    np.testing.assert_array_equal(members.fields, np.repeat(p.prediction[:, None], 4, axis=1))


@pytest.mark.parametrize("name", ["l2", "l1", "huber", "sobolev", "psd", "wavelet", "l2_spectral"])
def test_a_zero_start_is_flagged(name, backend):
    p = make_problem(name, uneven=False)
    members = backend.flow(replace(p, bank=0 * p.bank))
    assert meanings(members) == {"zero_gradient"}
    assert np.isfinite(members.fields).all()


@pytest.mark.parametrize("name", ["l2", "huber", "sobolev"])
def test_a_level_set_beyond_the_bounds_is_flagged(name, backend):
    p = make_problem(name)
    members = backend.flow(replace(p, prediction=0 * p.prediction), bounds=[(-0.01, 0.01)])
    assert members.status.all()
    assert np.nanmax(np.abs(members.fields)) <= 0.01


@pytest.mark.parametrize("name", ["gaussian", "student_t"])
@pytest.mark.parametrize("threshold", [-20.0, 1e-9, 0.0])
def test_likelihood_thresholds_at_and_below_zero(name, threshold, backend):
    p = make_problem(name, unit=0.2, offset=1.0)
    members = backend.flow(replace(p, thresholds=np.full((2, 4), threshold)))
    assert not members.status.any()
    found = score_fields(p.score, p.geometry, members.fields[0] - p.prediction[0], p.prediction[:1])
    np.testing.assert_allclose(found, threshold, rtol=1e-6, atol=1e-6)


def test_knn_leaves_a_basin_that_is_too_shallow(backend):
    # The loose pair cannot score under 4; the tight pair can.
    reference = np.array([[10.0, 2], [10, -2], [-10, 0.1], [-10, -0.1]])
    geometry = geometry_of((2,))
    score = scores.KNN(2).fit([(reference, reference)], geometry)
    index, thresholds = np.array([[0, 0]]), np.array([[1.0, 0.001]])
    p = Problem(score, geometry, np.zeros((1, 2)), np.array([[12.0, 1]]), index, thresholds)
    members = backend.flow(p)
    assert [STATUS_MEANINGS[code] for code in members.status[0]] == ["on_boundary", "out_of_reach"]
    assert misses(p, members)[0, 0] < 1e-6


@pytest.mark.parametrize("name", ["l2", "l1", "sobolev"])
def test_float32_rounding_is_corrected_or_flagged(name, backend):
    p = make_problem(name, shape=(4, 4), dtype="float32", unit=0.02, offset=288 / 0.02)
    assert_arrived(p, backend.flow(p))
    assert backend.flow(replace(p, thresholds=p.thresholds * 1e-5)).status.all()


@pytest.mark.parametrize("name", ["l2", "l1", "huber", "gaussian", "student_t", "knn"])
def test_a_float32_index_does_as_well_as_float64(name, backend):
    # Near 288, the last bit is more than the tolerance of most of these levels.
    rng, geometry = np.random.default_rng(0), geometry_of((1,))
    centres = rng.normal(288, 1, (200, 1)).astype("f")
    errors = (rng.normal(0, 0.3, (200, 1)) * rng.random((200, 1)) ** 2).astype("f")
    score = resolve_score(name).fit([(errors[:100], centres[:100])], geometry)
    levels = score_fields(score, geometry, errors[100:], centres[100:]).reshape(20, 5)
    index = np.argsort(-abs(errors[:, 0]))[:100].reshape(20, 5)
    p = Problem(score, geometry, centres[:20], errors, index, levels)
    single = backend.flow(p)
    double = backend.flow(replace(p, prediction=p.prediction.astype(float)))
    assert not single.status.any() and not double.status.any()
    assert misses(p, single).max() > 1e-4
    assert abs(single.fields - double.fields).max() <= 1e-4
    assert single.evaluations.sum() <= double.evaluations.sum() + 2 * index.size


def test_errors_that_float32_cannot_hold_are_flagged(backend):
    centre, bank = np.full((1, 1), 288, "f"), np.full((1, 1), 1e-6, "f")
    p = Problem(scores.L2(), geometry_of((1,)), centre, bank, np.array([[0]]), np.array([[2e-6]]))
    assert meanings(backend.flow(p)) == {"precision_limit"}


def test_repulsion_of_a_case_does_not_depend_on_other_cases():
    p, options = make_problem("l1"), {"repulsion": Repulsion(steps=3)}
    alone = replace(p, prediction=p.prediction[1:], index=p.index[1:], thresholds=p.thresholds[1:])
    together = HOST.flow(p, **options).fields
    np.testing.assert_array_equal(HOST.flow(alone, **options).fields, together[1:])


def test_repulsion_ignores_members_that_missed(backend):
    p, options = make_problem("l2"), {"repulsion": Repulsion(steps=3)}
    p = replace(p, bank=p.bank * (np.arange(20) != 3)[:, None])
    three = replace(p, index=p.index[:, :3], thresholds=p.thresholds[:, :3])
    members = backend.flow(p, **options)
    assert np.flatnonzero(members.status).tolist() == [3]
    np.testing.assert_allclose(members.fields[0, :3], HOST.flow(three, **options).fields[0])


def test_large_l2_members_are_rescaled_residuals(backend):
    p = make_problem("l2", shape=(260, 256), dtype="float32")
    members = backend.flow(p)
    assert_arrived(p, members)
    start = p.bank[p.index[1, 2]]
    size = np.sqrt(np.nansum(p.geometry.weights * start**2))
    expected = p.prediction[1] + start * p.thresholds[1, 2] / size
    np.testing.assert_allclose(members.fields[1, 2], expected, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", NAMES)
def test_repulsion_keeps_members_on_their_level_sets(name, backend):
    p = make_problem(name)
    plain, repelled = HOST.flow(p), backend.flow(p, repulsion=Repulsion(steps=2))
    assert_arrived(p, repelled)
    assert np.nansum(repelled.fields.var(axis=1)) > np.nansum(plain.fields.var(axis=1))


def test_repulsion_reproduces_the_papers_table():
    bank = np.random.default_rng(0).normal(np.sqrt(10), 1, (1000, 10))
    thresholds = np.full((1, 1000), np.sqrt(stats.chi2.ppf(0.9, 10) / 10))
    p = Problem(
        scores.L2(), geometry_of((10,)), 0 * bank[:1], bank, np.arange(1000)[None], thresholds
    )

    def spacing(**options):
        members = HOST.flow(p, **options)
        assert_arrived(p, members)
        return KDTree(members.fields[0]).query(members.fields[0], 2)[0][:, 1].mean()

    assert spacing() == pytest.approx(0.62, abs=0.02)
    assert spacing(repulsion=Repulsion()) >= 2.1


@pytest.mark.slow
@pytest.mark.parametrize("name", GRIDDED)
def test_spread_is_even_at_poles_date_line_and_coasts(name):
    rng, shape = np.random.default_rng(0), (37, 72)
    row, col = (x.ravel() for x in np.indices(shape))
    edges = np.deg2rad(np.clip(np.arange(-92.5, 95, 5), -90, 90))
    land = (row - 20) ** 2 + (col - 25) ** 2 / 3
    geometry = geometry_of(
        shape, weights=np.diff(np.sin(edges))[row], valid=land > 60, periodic=True
    )
    residual = smooth(rng, 200, shape, 0.01) * rng.lognormal(0, 0.2, (200, 1)) * geometry.valid
    prediction = (270 + 30 * np.sin(row / 12) + 3 * smooth(rng, 200, shape, 0.002)) * geometry.valid
    score = resolve_score(name).fit([(residual[:100], prediction[:100])], geometry)
    residual, prediction = residual[100:], prediction[100:]
    level = np.quantile(score_fields(score, geometry, residual, prediction), 0.9)
    index = np.arange(100)[:, None]
    members = HOST.flow(Problem(score, geometry, prediction, residual, index, index * 0 + level))
    sea = geometry.valid
    gain = (members.fields[:, 0] - prediction).std(0)[sea] / residual.std(0)[sea]
    for region in (row == 0, row == 36, (col == 0) | (col == 71), land < 75):
        assert gain[region[sea]].mean() / gain.mean() == pytest.approx(1, abs=0.12)


def test_l2_spectral_takes_variables_on_one_grid_as_channels(backend):
    p = make_problem("l2_spectral", shape=(2, 6, 7), uneven=False)
    blocks = (Block("a", 0, (6, 7), True), Block("b", 42, (6, 7), True))
    members = backend.flow(replace(p, geometry=Geometry.build(blocks)))
    assert_arrived(p, members)
    np.testing.assert_allclose(members.fields, HOST.flow(p).fields, atol=1e-4, rtol=0)


def test_an_even_shift_of_float32_fields_is_found_quickly(backend):
    p = make_problem("psd", shape=(128, 128), dtype="float32", uneven=False)
    p = replace(p, bank=(p.prediction[0] + p.bank) - p.prediction[0])
    members = backend.flow(p)
    assert_arrived(p, members)
    assert np.median(members.evaluations) <= 7
