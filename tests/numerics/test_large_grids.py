"""The tiles, strips and transforms that only large fields use."""

import numpy as np
import pytest

from tests.numerics.problems import Backend, assert_arrived, geometry_of, make_problem
from xcpd._numerics import fourier
from xcpd._numerics.engines import array_code
from xcpd.scores import Sobolev

HOST = Backend(np.asarray)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(721, 96), (361, 101), (181, 360), (34, 1001), (180, 360)])
def test_transforms_are_numpys(shape, dtype):
    assert (fourier._column_transform(*shape, np.dtype(complex)) is None) == (shape[0] == 180)
    fields = np.random.default_rng(0).standard_normal((2, 2, *shape)).astype(dtype)
    expected, error = np.fft.rfft2(fields.astype(float)), 30 * np.finfo(dtype).eps
    spectra = fourier.rfft2(fields)
    spectra.flags.writeable = False
    assert np.abs(spectra - expected).max() < error * expected.std()
    back = fourier.irfft2(spectra, shape)
    assert back.dtype == dtype and np.abs(back - fields).max() < error
    np.testing.assert_array_equal(fourier.rfft2(fields[1:]), spectra[1:])
    np.testing.assert_array_equal(fourier.irfft2(spectra[1:], shape), back[1:])


@pytest.mark.parametrize("wraps", ["neither", "longitude", "both"])
@pytest.mark.parametrize("by_row", [True, False])
@pytest.mark.parametrize("shape", [(2, 7, 5), (1, 1, 6), (1, 6, 1), (1, 2, 2)])
def test_strips_make_up_the_sobolev_matrix(shape, by_row, wraps, monkeypatch):
    monkeypatch.setattr(array_code, "TILE", 3 * shape[0] * shape[2] // 2)
    rng = np.random.default_rng(0)
    weights = np.broadcast_to(rng.uniform(0.5, 2, (*shape[:2], 1) if by_row else shape), shape)
    geometry = geometry_of(shape, weights=weights.ravel(), periodic=wraps == "longitude")
    w, cells = geometry.weights, np.arange(geometry.size).reshape(shape)
    matrix = np.diag(w)
    for axis, closed in ((1, wraps == "both"), (2, wraps != "neither")):
        kept = range(shape[axis] - (not closed))
        ends = (x.take(kept, axis).ravel() for x in (cells, np.roll(cells, -1, axis)))
        for i, j in zip(*ends, strict=True):
            edge = np.eye(w.size)[i] - np.eye(w.size)[j]
            matrix += 0.7 * 2 / (1 / w[i] + 1 / w[j]) * np.outer(edge, edge)
    score, r = Sobolev(0.7, periodic=wraps == "both"), rng.standard_normal((3, w.size))
    value = np.sqrt((r @ matrix * r).sum(axis=1))
    np.testing.assert_allclose(score.value(r, r, geometry), value, rtol=1e-12)
    np.testing.assert_allclose(
        score.gradient(r, r, geometry), r @ matrix / value[:, None], atol=1e-12
    )


@pytest.mark.parametrize("shape", [(7, 9), (2, 9, 8)])
@pytest.mark.parametrize("name", ["sobolev", "l2_spectral"])
def test_tiles_do_not_change_members(name, shape, monkeypatch):
    whole = HOST.flow(make_problem(name, shape=shape, uneven=False))
    monkeypatch.setattr(array_code, "TILE", 40)
    tiled = HOST.flow(make_problem(name, shape=shape, uneven=False))
    np.testing.assert_allclose(tiled.fields, whole.fields, rtol=1e-11)


@pytest.mark.parametrize("name", ["l2", "sobolev", "psd", "l2_spectral"])
def test_members_of_a_large_grid_arrive_and_ignore_each_other(name):
    p = make_problem(name, shape=(181, 184), uneven=False, dtype="float32")
    together = HOST.flow(p)
    assert_arrived(p, together)
    p.prediction, p.index, p.thresholds = p.prediction[1:], p.index[1:, 2:3], p.thresholds[1:, 2:3]
    np.testing.assert_array_equal(HOST.flow(p).fields, together.fields[1:, 2:3])


@pytest.mark.parametrize("shape", [(7, 9), (256, 260)])
def test_remembered_norms_give_the_same_members(shape):
    p = make_problem("l2", shape=shape, dtype="float32")
    norms, expected = np.full(len(p.bank), np.nan), HOST.flow(p).fields
    for _ in range(2):
        np.testing.assert_array_equal(HOST.flow(p, norms=norms).fields, expected)
    squares = np.nan_to_num(p.bank[:8].astype(float)) ** 2 @ p.geometry.weights
    np.testing.assert_allclose(norms[:8], np.sqrt(squares), rtol=1e-6)
    assert np.isnan(norms[8:]).all()
    assert not np.allclose(HOST.flow(p, norms=2 * norms).fields, expected, equal_nan=True)
