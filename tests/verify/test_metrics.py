"""The metrics on plain arrays, against other packages and brute force."""

import itertools

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

from xcpd._numerics import metrics, metrics_counts, metrics_texture


def case(count=7, shape=(30,), seed=0):
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.1, 1, shape)
    return rng.normal(size=(count, *shape)), rng.normal(size=shape), weights / weights.sum()


def scores_of(members, truth, weights):
    blocks = [members[:1], members[1:]] if len(members) > 1 else [members]
    given = blocks, truth, weights
    histogram = metrics_counts.rank_histogram(*given, np.random.default_rng(0))
    return metrics.distance_scores(*given), histogram


@pytest.mark.parametrize(("count", "size"), [(2, 1), (7, 30), (40, 5), (9, 70_000)])
@pytest.mark.slow
def test_energy_score_and_crps_agree_with_scoringrules(count, size):
    sr = pytest.importorskip("scoringrules")
    members, truth, weights = case(count, (size,))
    found, _ = scores_of(members, truth, weights)
    root = np.sqrt(weights)
    for prefix, estimator in (("", "nrg"), ("fair_", "fair")):
        options = {"estimator": estimator, "backend": "numpy"}
        energy = sr.es_ensemble(truth * root, members * root, **options)
        crps = sr.crps_ensemble(truth, members.T, **options) @ weights
        assert found[f"{prefix}energy_score"] == pytest.approx(float(energy), rel=1e-10)
        assert found[f"{prefix}crps"] == pytest.approx(crps, rel=1e-10)


@pytest.mark.slow
def test_crps_agrees_with_scores():
    probability = pytest.importorskip("scores.probability")
    members, truth, weights = case()
    found, _ = scores_of(members, truth, weights)
    for name, method in (("crps", "ecdf"), ("fair_crps", "fair")):
        by_cell = probability.crps_for_ensemble(
            xr.DataArray(members, dims=("sample", "x")),
            xr.DataArray(truth, dims="x"),
            "sample",
            method=method,
            preserve_dims="all",
        )
        assert found[name] == pytest.approx(by_cell.values @ weights)


def test_two_members_by_hand():
    found, histogram = scores_of(np.array([[0.0, 0], [2, 2]]), np.array([1.0, 3]), np.full(2, 0.5))
    assert found["energy_score"] == pytest.approx((5**0.5 + 1) / 2 - 0.5)
    assert (found["crps"], found["fair_crps"]) == pytest.approx((1.0, 0.5))
    assert (found["spread"], found["rmse"]) == pytest.approx((2**0.5, 2**0.5))
    assert histogram.tolist() == [0, 0.5, 0.5]


def test_one_member_has_plain_scores_but_no_fair_ones():
    members, truth, weights = case(1)
    found, _ = scores_of(members, truth, weights)
    assert found["crps"] == pytest.approx(np.abs(members[0] - truth) @ weights)
    assert found["energy_score"] == pytest.approx(found["rmse"])
    assert np.isnan([found["fair_crps"], found["fair_energy_score"], found["spread"]]).all()


def test_float32_pressures_lose_no_digits():
    members, truth, weights = case()
    members, truth = (members + 1e5).astype("f4"), (truth + 1e5).astype("f4")
    anomalies = (members.astype("f8") - 1e5, truth.astype("f8") - 1e5)
    assert scores_of(members, truth, weights)[0] == pytest.approx(
        scores_of(*anomalies, weights)[0], rel=1e-12
    )


@pytest.mark.parametrize(("count", "size"), [(6, 40), (40, 6)])
def test_spectral_entropy_is_that_of_the_singular_values(count, size):
    members, truth, weights = case(count, (size,))
    power = np.linalg.svd((members - members.mean(0)) * np.sqrt(weights), compute_uv=False) ** 2
    power = power[power > 1e-20] / power.sum()
    found, _ = scores_of(members, truth, weights)
    assert found["spectral_entropy"] == pytest.approx(-power @ np.log(power))


def test_spectral_entropy_counts_directions():
    truth, weights = np.zeros(6), np.full(6, 1 / 6)
    along_a_line = np.outer(np.arange(5.0), np.arange(6.0))
    identical = np.tile(np.linspace(0.1, 0.7, 6), (7, 1))
    for members, directions in ((np.eye(6), 5), (along_a_line, 1), (identical, 1)):
        entropy = scores_of(members, truth, weights)[0]["spectral_entropy"]
        assert np.exp(entropy) == pytest.approx(directions)


@pytest.mark.parametrize("count", [4, 20])
def test_exchangeable_rain_has_flat_ranks_and_nominal_coverage(count):
    # Two thirds of the values are tied at zero.
    rain = np.maximum(np.random.default_rng(1).normal(size=(count + 1, 40_000)) - 0.43, 0)
    found, histogram = scores_of(rain[1:], rain[0], np.full(40_000, 1 / 40_000))
    np.testing.assert_allclose(histogram, 1 / (count + 1), atol=0.008)
    levels = metrics_counts.nominal_levels(count)
    np.testing.assert_allclose(
        histogram @ metrics_counts.coverage_matrix(count, levels), levels, atol=0.01
    )
    assert found["spread_error_ratio"] == pytest.approx(1, abs=0.03)


def test_levels_stop_at_the_range_of_the_members():
    assert metrics_counts.nominal_levels(19)[-1] == 0.9
    assert metrics_counts.nominal_levels(18)[-1] == 0.8
    assert not metrics_counts.coverage_matrix(19, np.array([0.9]))[[0, -1]].round(12).any()


@pytest.mark.parametrize("shape", [(8, 10), (7, 9)])
def test_lsd_is_the_formula_on_the_full_spectrum(shape):
    members, truth, _ = case(3, shape)

    def power(field):
        return np.abs(np.fft.fft2(field - field.mean())) ** 2

    beta = power(truth).mean()
    gaps = [np.log1p(power(member) / beta) - np.log1p(power(truth) / beta) for member in members]
    equal = np.full(shape, 1 / truth.size)
    found = metrics_texture.log_spectral_distance([members], truth, equal)
    assert found == pytest.approx(np.mean(np.square(gaps)))


def test_mean_power_is_the_weighted_variance():
    _, truth, weights = case(1, (7, 10))
    periodogram = metrics_texture.Periodogram(weights, truth)
    variance = np.cov(truth.ravel(), aweights=weights.ravel(), ddof=0)
    assert periodogram.total(periodogram(truth[None])) == pytest.approx(variance)


def test_a_wave_peaks_at_its_wavenumber():
    wave = np.cos(2 * np.pi * np.arange(32) / 8)
    for field in (wave, np.tile(wave, (12, 1)), np.tile(wave, (12, 1)).T):
        k, power = metrics_texture.radial_spectra([field], np.full(field.shape, 1 / field.size))
        assert k[power[0].argmax()] == 1 / 8


def test_patch_mmd_by_brute_force():
    members, truth, weights = case(3, (6, 7))
    weights[0, 0] = 0
    corners = list(itertools.product(range(4), range(5)))[1:]

    def patches(fields):
        cuts = [
            (f[i : i + 3, j : j + 3], weights[i : i + 3, j : j + 3])
            for f in fields
            for i, j in corners
        ]
        return [((cut - cut.mean()) / cut.std(), area.sum()) for cut, area in cuts]

    def mean_kernel(pairs):
        squares, areas = np.transpose([(np.mean((a - b) ** 2), v * w) for (a, v), (b, w) in pairs])
        kernels = [np.exp(-squares / (2 * width**2)) for width in (1, 0.5, 0.25)]
        return np.average(np.mean(kernels, axis=0), weights=areas)

    a, b = patches([truth]), patches(members)
    within = sum(mean_kernel(itertools.product(side, side)) for side in (a, b))
    expected = within - 2 * mean_kernel(itertools.product(a, b))
    assert metrics_texture.patch_mmd([members], truth, weights) == pytest.approx(expected)


@pytest.mark.parametrize("shape", [(6, 7), (40, 50)])
def test_patch_mmd_is_zero_for_perfect_members_and_grows_with_their_error(shape):
    noise, truth, weights = case(4, shape)
    found = [metrics_texture.patch_mmd([truth + k * noise], truth, weights) for k in (0, 0.1, 0.5)]
    assert 0 <= found[0] < 1e-12 < found[1] < found[2]


def test_texture_scores_notice_blur_and_noise():
    rng = np.random.default_rng(0)
    fields = gaussian_filter(rng.normal(size=(11, 64, 80)), (0, 1, 1))
    truth, members = fields[0], fields[1:]

    def texture(members, truth=truth):
        flat = [members.reshape(10, -1)], truth.ravel(), np.full(truth.size, 1 / truth.size)
        return metrics_texture.texture_scores(*flat, truth.shape)

    chance = [texture(np.delete(fields, k, axis=0), fields[k]) for k in range(11)]
    for wrong in (gaussian_filter(members, (0, 3, 3)), members + rng.normal(0, 0.5, members.shape)):
        for name, value in texture(wrong).items():
            null = [scores[name] for scores in chance]
            assert value > np.mean(null) + 5 * np.std(null)


def test_texture_ignores_units_and_masked_cells():
    members, truth, weights = case(4, (2, 12, 12))
    weights[:, :3, :5] = 0

    def texture(members, truth):
        flat = [members.reshape(4, -1)], truth.ravel(), weights.ravel() / weights.sum()
        return metrics_texture.texture_scores(*flat, truth.shape)

    changed = [np.where(weights > 0, 1e-5 * field + 0.01, np.nan) for field in (members, truth)]
    assert texture(*changed) == pytest.approx(texture(members, truth))


def test_a_uniform_truth_has_no_lsd():
    members, truth, weights = case(3, (9, 9))
    truth[:] = 0.1
    assert np.isnan(metrics_texture.log_spectral_distance([members], truth, weights))
    assert metrics_texture.patch_mmd([members], truth, weights) > 0.1
    assert metrics_texture.patch_mmd([0 * members], truth, weights) == pytest.approx(0, abs=1e-12)


def test_variogram_score_by_brute_force():
    members, truth, weights = case(5, (9,))
    weights[3] = 0
    misfits, shares = [], []
    for i, j in itertools.permutations(range(9), 2):
        expected = np.mean(np.abs(members[:, i] - members[:, j]) ** 0.5)
        misfits.append((abs(truth[i] - truth[j]) ** 0.5 - expected) ** 2)
        shares.append(weights[i] * weights[j])
    found = metrics.variogram_score([members[:2], members[2:]], truth, weights)
    assert found == pytest.approx(np.average(misfits, weights=shares))


def test_a_sample_of_pairs_gives_nearly_the_variogram_score_of_all():
    members, truth, weights = case(5, (400,))
    roots = np.abs(members[:, :, None] - members[:, None]) ** 0.5
    misfits = (np.abs(truth[:, None] - truth) ** 0.5 - roots.mean(axis=0)) ** 2
    expected = np.average(misfits, weights=np.outer(weights, weights) * (1 - np.eye(400)))
    assert metrics.variogram_score([members], truth, weights) == pytest.approx(expected, rel=0.06)


def test_members_compared_in_groups_give_nearly_the_scores_of_all(monkeypatch):
    members, truth, weights = case(600, (5,))
    # Sorted members would spoil groups of neighbours.
    members = members[np.argsort(members[:, 0])]
    exact, _ = scores_of(members, truth, weights)
    monkeypatch.setattr(metrics, "MOST_COMPARED", 200)
    assert scores_of(members, truth, weights)[0] == pytest.approx(exact, rel=0.01, abs=0.01)
