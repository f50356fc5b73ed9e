"""Physical limits, from names and units."""

import numpy as np
import pytest
import xarray as xr

from tests.labels.build import dates, series
from xcpd._labels import Layout
from xcpd._labels.fields.natural_bounds import natural_bounds

FREE, POSITIVE = (None, None), (0, None)


def bounds_of(array, **options):
    return natural_bounds(Layout.learn(array, array, **options).targets[0])


def labelled(name, **attrs):
    return series(dates("2000-01-01", 3, "D"), name=name, **attrs)


@pytest.mark.parametrize(
    ("standard_name", "units", "expected"),
    [
        ("precipitation_flux", "kg m-2 s-1", POSITIVE),
        ("lwe_thickness_of_surface_snow_amount", "m", POSITIVE),
        ("surface_snow_thickness", "m", POSITIVE),
        ("wind_speed", "m s-1", POSITIVE),
        ("specific_humidity", "1", POSITIVE),
        ("surface_downwelling_shortwave_flux_in_air", "W m-2", POSITIVE),
        ("toa_outgoing_longwave_flux", "W m-2", POSITIVE),
        ("mole_fraction_of_ozone_in_air", "1", POSITIVE),
        ("mass_concentration_of_pm2p5_ambient_aerosol_particles_in_air", "kg m-3", POSITIVE),
        ("runoff_flux", "kg m-2 s-1", POSITIVE),
        ("sea_surface_wave_significant_height", "m", POSITIVE),
        ("cloud_area_fraction", "%", (0, 100)),
        ("cloud_area_fraction", "okta", (0, 8)),
        ("sea_ice_area_fraction", "1", (0, 1)),
        ("relative_humidity", "percent", (0, 100)),
        ("eastward_wind", "m s-1", FREE),
        ("wind_speed_shear", "s-1", FREE),
        ("air_temperature", "degC", FREE),
        ("surface_net_downward_shortwave_flux", "W m-2", FREE),
        ("tendency_of_specific_humidity", "s-1", FREE),
        ("water_evapotranspiration_flux", "kg m-2 s-1", FREE),
        ("sea_surface_height_above_geoid", "mm", FREE),
    ],
)
def test_a_standard_name_decides(standard_name, units, expected):
    assert bounds_of(labelled("x", standard_name=standard_name, units=units)) == expected


@pytest.mark.parametrize(
    ("name", "attrs", "expected"),
    [
        ("tp", {"units": "m", "standard_name": "unknown"}, POSITIVE),
        ("PRECT", {"units": "m/s"}, POSITIVE),
        ("10m_wind_speed", {}, POSITIVE),
        ("x", {"long_name": "Bias-corrected rainfall"}, POSITIVE),
        ("tcc", {"units": "(0 - 1)"}, (0, 1)),
        ("siconc", {}, POSITIVE),
        ("truth", {"units": "mm"}, POSITIVE),
        ("truth", {"units": "mm/3h"}, POSITIVE),
        ("truth", {"units": "kg m**-2 s**-1"}, POSITIVE),
        ("truth", {"units": "ug/m3"}, POSITIVE),
        ("truth", {"units": "m s-1"}, FREE),
        ("pr_anom", {"units": "mm/day"}, FREE),
        ("pr", {"long_name": "Precipitation change", "units": "%"}, FREE),
        ("x", {"long_name": "Standardized Precipitation Index"}, FREE),
        ("u10", {"long_name": "10 metre U wind component", "units": "m s**-1"}, FREE),
        ("ssr", {"long_name": "Surface net solar radiation"}, FREE),
        ("evspsbl", {"units": "kg m-2 s-1"}, FREE),
        ("sla", {"units": "mm"}, FREE),
    ],
)
def test_other_names_and_then_units_decide_without_one(name, attrs, expected):
    assert bounds_of(labelled(name, **attrs)) == expected


@pytest.mark.parametrize(
    ("path", "name", "expected"),
    [
        ("cesm/cesm2_cam_monthly_global_CLDHGH.nc", "CLDHGH", (0, 1)),
        ("era5/era5_new_monthly_vietnam_tp_2005-2024.nc", "tp", POSITIVE),
        ("iberia/EOBS_Iberia_pr.nc", "pr", POSITIVE),
        ("pairs/iberia_pr_ncep_vs_eobs.nc", "truth", POSITIVE),
    ],
)
def test_real_archives_keep_within_their_bounds(real_data, path, name, expected):
    with xr.open_dataset(real_data / path) as dataset:
        assert bounds_of(dataset[[name]]) == expected
        low, high = expected
        assert low - 1e-6 <= dataset[name].min() <= dataset[name].max() <= (high or np.inf) + 1e-6
