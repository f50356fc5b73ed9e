import numpy as np
import pytest
import xarray as xr

from tests.helpers import no_compute
from xcpd._labels.grid.local_km import from_local_km, to_local_km


def test_short_distances_are_great_circle_distances():
    rng = np.random.default_rng(0)
    lat0, lon0 = rng.uniform(-70, 70, 200), rng.uniform(-180, 360, 200)
    lat, lon = lat0 + rng.normal(0, 0.01, 200), lon0 + rng.normal(0, 0.01, 200)
    a, b, turn = np.deg2rad([lat0, lat, lon - lon0])
    haversine = np.sin((b - a) / 2) ** 2 + np.cos(a) * np.cos(b) * np.sin(turn / 2) ** 2
    distance = 2 * 6371 * np.arcsin(np.sqrt(haversine))
    np.testing.assert_allclose(
        np.hypot(*to_local_km(lat, lon, origin=(lat0, lon0))), distance, rtol=1e-3
    )


@pytest.mark.parametrize("lon0", [179.0, -181.0, 539.0])
def test_the_date_line_is_no_edge(lon0):
    x, y = to_local_km([60, 61, 59], [178, -179, 181], origin=(60, lon0))
    np.testing.assert_allclose(x, [-55.6, 111.2, 111.2], atol=0.01)
    np.testing.assert_allclose(y, [0, 111.2, -111.2], atol=0.01)
    np.testing.assert_allclose(
        from_local_km(x, y, origin=(60, lon0)), [[60, 61, 59], [178, -179, -179]]
    )


def test_labelled_tracks_round_trip_lazily_with_their_own_origins():
    coords = {"storm": ["a", "b"], "fix": [0, 1, 2]}
    lat = xr.DataArray([[10, 11, 13], [-30, -31, np.nan]], coords, attrs={"long_name": "lat"})
    lon = xr.DataArray([[-60, -62, -63], [179.5, -179.5, np.nan]], coords)
    origin = (lat.isel(fix=0, drop=True), lon.isel(fix=0, drop=True))
    with no_compute():
        x, y = to_local_km(lat.chunk(), lon.chunk(), origin=origin)
        back = from_local_km(x, y, origin=origin)
    assert y.attrs == {"units": "km"}
    assert (x.isel(fix=0) == 0).all()
    xr.testing.assert_allclose(back[0], lat)
    xr.testing.assert_allclose(back[1], lon)
    with pytest.raises(ValueError, match="different labels"):
        to_local_km(lat, lon, origin=(origin[0][:1], origin[1][:1]))


def test_beyond_the_pole():
    np.testing.assert_allclose(from_local_km(0, 1111.95, origin=(85, 10)), (85, -170), atol=1e-3)


def test_bad_positions():
    with pytest.raises(ValueError, match=r"-120.*Latitude comes before"):
        to_local_km(-120, 20, origin=(20, -120))
    with pytest.raises(ValueError, match="origin's latitude"):
        from_local_km(0, 0, origin=(90, 0))
    with pytest.raises(TypeError, match="pair"):
        to_local_km(0, 0, origin=20)
