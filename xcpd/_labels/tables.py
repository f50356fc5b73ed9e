"""What is recognised, as tables. Names are compared in lower case."""

from __future__ import annotations

import re

#: The dimension of an ensemble's members, and the coordinates that describe them.
SAMPLE = "sample"
MEMBER_COORDS = ("cpd_alpha", "cpd_threshold", "cpd_status")

#: Attributes of a time coordinate that say what its stamps stand for.
PERIOD_ATTR = "cpd_period"
STAMP_ATTR = "cpd_stamp"
SPAN_ATTR = "cpd_span_seconds"
OFFSET_ATTR = "cpd_utc_offset"
PRECISION_ATTR = "cpd_precision_seconds"

#: An attribute of a predicted variable that names its truth, as ``--var MODEL=TRUTH`` does.
TRUTH_NAME_ATTR = "xcpd_truth_name"


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _inverted(table: dict[str, str]) -> dict[str, str]:
    return {word: key for key, words in table.items() for word in words.split()}


#: The role of an axis by its name, when its attributes say nothing.
ROLE_BY_NAME = _inverted(
    {
        "time": "time times date dates datetime year years time_counter xtime",
        "init": "init init_time inittime initial_time initialization_time forecast_reference_time "
        "reftime reference_time start_date startdate issue_time",
        "valid": "valid_time validtime verification_time target_time",
        "lead": "step lead leads lead_time leadtime forecast_period prediction_timedelta "
        "forecast_hour fhr forecastmonth leadtime_month lead_month lead_year lead_day",
        "lat": "lat lats latitude nav_lat tlat ulat xlat geolat lat_rho latcell latvertex latedge",
        "lon": "lon lons long longitude nav_lon tlong tlon ulong xlong geolon lon_rho loncell "
        "lonvertex lonedge",
        "y": "y rlat nlat j nj yc yh south_north eta_rho grid_latitude northing row",
        "x": "x rlon nlon i ni xc xh west_east xi_rho grid_longitude easting col column",
        "level": "level levels lev ilev plev pressure pressure_level isobaricinhpa height depth "
        "altitude z z_t olevel deptht model_level bottom_top",
        "member": "number member members member_id realization realisation ens ensemble "
        "ensemble_member ensemble_members ens_member ensmem mem realizations realisations "
        "perturbation perturbationnumber",
    }
)

TIME_ROLES = ("init", "time", "valid")

#: Standard names that cf-xarray has no criterion for.
ROLE_BY_STANDARD_NAME = {
    "forecast_reference_time": "init",
    "forecast_period": "lead",
    "realization": "member",
}

#: cf-xarray's criteria, most specific first: a latitude is also a Y axis.
ROLE_BY_CF_CRITERION = {
    "latitude": "lat",
    "longitude": "lon",
    "T": "time",
    "Z": "level",
    "vertical": "level",
    "Y": "y",
    "X": "x",
}

#: Hours or months in one unit of a numeric lead.
LEAD_UNITS = {
    word: value
    for words, value in {
        "s sec second seconds": ("hours", 1 / 3600),
        "min minute minutes": ("hours", 1 / 60),
        "h hr hrs hour hours": ("hours", 1.0),
        "d day days": ("hours", 24.0),
        "pentad pentads": ("hours", 120.0),
        "week weeks": ("hours", 168.0),
        "month months": ("months", 1.0),
        "season seasons": ("months", 3.0),
        "yr year years": ("months", 12.0),
    }.items()
    for word in words.split()
}

#: Leads whose name gives their unit, and the value that means "no lead".
LEAD_BY_NAME = {
    "forecast_hour": ("hours", 0),
    "fhr": ("hours", 0),
    "lead_day": ("days", 0),
    "lead_month": ("months", 0),
    "lead_year": ("years", 0),
    "forecastmonth": ("months", 1),
    "leadtime_month": ("months", 1),
}

#: Dimensions that list places, so that a latitude and a longitude along them are not data.
POINT_DIMS = _words("ncol ncells cell cells node nodes station stations site sites values")

#: MPAS gives these in radians, often without saying so.
RADIAN_NAMES = _words("latcell loncell latvertex lonvertex latedge lonedge")

#: Variables that name stations, storms and the like.
IDENTIFIER_NAME = re.compile(
    r"(station|stn|site|gauge|gage|basin|catchment|storm|feature|platform|wmo|case|event)"
    r"_?(ids?|names?|codes?|numbers?)|stid|sid|id|wmo|icao"
)
IDENTIFIER_CF_ROLES = _words("timeseries_id profile_id trajectory_id")

#: Kinds of GRIB data that summarise the period before their step, such as seasonal monthly means.
GRIB_PERIOD_TYPES = _words("fcmean hcmean fcmax fcmin fcstdev")

BOUNDS_SUFFIXES = ("_bnds", "_bounds", "_bound", "_vertices")

#: Cell areas that no ``cell_measures`` attribute points to.
AREA_NAMES = ("cell_area", "areacella", "areacello", "areacell", "tarea", "uarea", "area")

#: Marks of ESMF and SCRIP files.
WEIGHTS_VARIABLES = _words("col remap_matrix grid_center_lat")

#: Variables that models write beside their data.
NOT_DATA = _words(
    "crs spatial_ref rotated_pole gw date datesec date_written time_written ndcur nscur nsteph "
    "hyam hybm hyai hybi p0 time_vectors average_t1 average_t2 average_dt expver"
) | frozenset(AREA_NAMES)

#: Attributes that describe how the truth was stored, or its range, and so not the members.
STORAGE_ATTRS = _words(
    "_FillValue missing_value scale_factor add_offset _Unsigned valid_range valid_min valid_max "
    "actual_range unpacked_valid_range coordinates bounds climatology ancillary_variables "
    "cell_measures formula_terms _ChunkSizes"
)

#: One quantity under its CMIP, ECMWF, CESM, NCEP and E-OBS names.
QUANTITY_BY_NAME = _inverted(
    {
        "tas": "tas t2m 2t 2m_temperature trefht tg tmp2m",
        "tasmax": "tasmax mx2t trefhtmx trefmxav tmax tx",
        "tasmin": "tasmin mn2t trefhtmn trefmnav tmin tn",
        "pr": "pr tp total_precipitation prect precip precipitation prate rr mtpr avg_tprate",
        "prc": "prc cp precc",
        "psl": "psl msl mslp slp prmsl mean_sea_level_pressure",
        "ps": "ps sp surface_pressure",
        "tos": "tos sst sea_surface_temperature",
        "uas": "uas u10 10u 10m_u_component_of_wind",
        "vas": "vas v10 10v 10m_v_component_of_wind",
        "sfcWind": "sfcwind si10 10m_wind_speed",
        "ta": "ta t temperature",
        "ua": "ua u uwnd u_component_of_wind",
        "va": "va v vwnd v_component_of_wind",
        "hus": "hus q shum specific_humidity",
        "zg": "zg gh z3 hgt",
        "clt": "clt tcc cldtot total_cloud_cover",
    }
)

#: Marks of CESM and E3SM output, which stamps a mean at the end of its period. Case matters.
CESM_VARIABLES = _words(
    "TREFHT TREFHTMX TREFHTMN TREFMXAV TREFMNAV PRECC PRECL PRECT PRECSC PRECSL CLDHGH CLDLOW "
    "CLDMED CLDTOT FLNS FLNT FLUT FSNS FSNT FSDS LHFLX SHFLX QREFHT RELHUM ICEFRAC TMQ Z3 PSL TSA"
)
CESM_VARIABLE_ATTRS = _words("Sampling_Sequence mdims grid_loc")
CESM_FILE_ATTRS = _words("time_period_freq topography_file")
