"""Verification and products of members that are on the device."""

import numpy as np
import pytest
import xarray as xr

import xcpd
from tests.verify.builders import gridded
from tests.verify.test_products import PRODUCTS


@pytest.mark.parametrize("masked", [False, True])
def test_verify_leaves_the_members_on_the_device(gpu, masked):
    ensemble, truth = (side.round(1) for side in gridded(100, n=2, shape=(40, 50)))
    ensemble = ensemble.where(ensemble.lon > 0) if masked else ensemble
    members = gpu.move(ensemble)
    gpu.reset()
    found = xcpd.verify(members, truth, thresholds=288).compute()
    assert gpu.count["d2h_bytes"] < 0.1 * ensemble.nbytes
    xr.testing.assert_allclose(found, xcpd.verify(ensemble, truth, thresholds=288))


@pytest.mark.parametrize("name", PRODUCTS)
def test_products_stay_on_the_device(gpu, name):
    ensemble = gridded()[0]
    ensemble = ensemble.where(ensemble.lon > 0)
    members = gpu.move(ensemble)
    gpu.reset()
    found = PRODUCTS[name](members).data
    assert gpu.count["d2h_bytes"] < 100
    np.testing.assert_allclose(found.get(), PRODUCTS[name](ensemble))
