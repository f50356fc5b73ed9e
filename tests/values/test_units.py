"""Units, against UDUNITS and against what archives mean by them."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pint
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xcpd
from tests.labels.build import assert_perfect, dates, paired, series
from xcpd._labels import Layout
from xcpd._labels.fields.unit_parser import parse_unit
from xcpd._labels.fields.units import Measure, conversion
from xcpd._stores.layout_format import dump_layout, load_layout

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DAYS = dates("2000-01-01", 4, "D")
SI = {"[length]": "m", "[mass]": "kg", "[time]": "s", "[temperature]": "K", "[substance]": "mol"}
SI |= {"[current]": "A", "[luminosity]": "cd"}


def constant(value, units, times=DAYS, name="x", **attrs):
    return xr.full_like(series(times, name=name, units=units, **attrs), value)


def convert(value, source, target):
    found = conversion("x", Measure(source), Measure(target), difference=False)
    return value * found.factors("day", None) + found.offset


def in_si(text):
    return " ".join(f"{SI[name]}^{n}" for name, n in parse_unit(text).dimensions.items()) or "1"


def assert_agrees_with_udunits(text, rtol=1e-9):
    udunits = pytest.importorskip("cf_units").Unit(text)
    values = np.array([0.0, 7.0])
    expected = udunits.convert(values, in_si(text))
    np.testing.assert_allclose(convert(values, text, in_si(text)), expected, rtol, err_msg=text)


def test_every_name_in_udunits_means_the_same_or_is_refused():
    database = Path(pytest.importorskip("cf_units").__file__).parent / "etc" / "share"
    names = {
        element.text.strip()
        for path in database.glob("udunits2-*.xml")
        for element in ElementTree.parse(path).iter()
        if element.tag in ("singular", "plural", "symbol") and "prefixes" not in path.name
    }
    # Celsius, Fahrenheit, sverdrup and annum, not coulomb, farad, sievert and are.
    names -= {"C", "F", "Sv", "a"}
    known = [name for name in names if (unit := parse_unit(name)) and not unit.unknown_words]
    assert len(known) > 350
    for name in sorted(known):
        # The two round physical constants differently.
        assert_agrees_with_udunits(name, rtol=2e-4)


@pytest.mark.parametrize(
    "text",
    [
        *["K @ 273.15", "degC @ 10", "Pa @ 1e5", "m from -3", "0.1 K @ 2731.5"],
        *["degC/day", "degC2", "degF m-1", "1e-3", "10^-6 m", "10-5 s-1", "1e-5 s-1", "1/s"],
        *["mm/(3 h)", "mm (6 hour)-1", "0.1 mm h-1", "mm per day", "kg/m2/s", "W/m2 K", "N-m"],
        *["µg m-3", "m²", "hPa", "dam", "dbar", "km2.h-1", "mm/month", "m yr-1", "ppb", "DU", "%"],
    ],
)
def test_expressions_agree_with_udunits(text):
    assert_agrees_with_udunits(text)


@pytest.mark.parametrize("style", ["D", "~D", "C", "~C", "P", "~P"])
def test_units_that_pint_wrote_are_read(style):
    """As `.pint.dequantify()` leaves them."""
    registry = pint.get_application_registry()
    for text in ("kg/m**2/s", "1/s", "ug/m**3", "hPa/hour", "degC", "degC/day", "percent", "knot"):
        one = registry.Quantity(1.0, text)
        written = format(one.units, style)
        assert convert(1.0, written, in_si(written)) == pytest.approx(one.to_base_units().m), (
            written
        )


TERMS = st.tuples(
    st.sampled_from([" ", "*", "/", " / "]),
    st.sampled_from(["m", "km", "kg", "s", "day", "K", "hPa", "W", "umol", "(m/s)", "(3 h)"]),
    st.sampled_from(["", "2", "-1", "^-2", "**3"]),
)


@given(st.lists(TERMS, max_size=4))
def test_products_agree_with_udunits(terms):
    assert_agrees_with_udunits("J" + "".join(map("".join, terms)))


@pytest.mark.parametrize(
    ("spellings", "factor", "usual"),
    [
        ("mm/3h; mm 3h-1; mm/3hr; mm / 3 hours; mm 3 h**-1; mm per 3h; mm/3-hr", 1 / 3, "mm h-1"),
        ("mm/24h; MM/DAY; mmday-1; mmd-1; mm H2O/day; mm w.e. d-1; kg m-2 24h-1", 1, "mm/day"),
        ("mm/10min; 6 mm/h; mm/600s", 6, "mm/h"),
        ("ms-1; ms^-1; M/S; m s -1; m·s⁻¹; [m/s]; m s^{-1}; meters per second", 1, "m s-1"),
        ("kgm-2s-1; kg/m2s; kg/m^2 s; kg/(m2 s); KG/M2/S; mms-1; kg m^(-2) s^(-1)", 1, "mm/s"),
        ("Wm-2; w/m2; W/m²; Watts/meter^2", 1, "W m-2"),
        ("Celsius_scale; degrees Celsius; ℃; ºC; Deg C; DEGC; degsC; K @ 273.15", 1, "degC"),
        ("0.1 degC; 0.1 Celsius; tenths of degrees C; 0.1 oC", 0.1, "degC"),
        ("K/100km; degC/100 km; K 100km-1; 1e-5 Km-1", 0.01, "K/km"),
        ("K/decade; degC per decade; 0.1 K a-1", 0.1, "K/yr"),
        ("ppb; ppbv; PPBV; nmol/mol; 1e-9", 1e-9, "mol mol-1"),
        ("parts per billion; Parts per billion by volume; 0.001 parts_per_million", 1, "ppbv"),
        ("ppbm; ppbw; parts per billion by mass", 1e-9, "kg/kg"),
        ("mm/pentad; 0.2 mm_per_day; 2 tenths of a mm per day", 0.2, "mm/day"),
        ("gkg-1; psu; PSS-78", 1e-3, "kgkg-1"),
        ("per cent; percent; percentage; %", 0.01, "0 to 1"),
        ("gC m-2 d-1; g C/m2/day", 1e-3, "kgC m-2 day-1"),
        ("Sv", 1e6, "m3 s-1"),
        ("mm-1", 1000, "m-1"),
        ("widgets/day", 1 / 24, "Widgets h-1"),
    ],
)
def test_archives_are_read_as_they_are_meant(spellings, factor, usual):
    for text in spellings.split("; "):
        assert convert(2.0, text, usual) == pytest.approx(2 * factor, rel=1e-12, abs=0), text


@pytest.mark.parametrize(
    ("units", "other", "words"),
    [
        *[(text, "K", "one or two digits") for text in ("9**9**9 K", "K**99999999", "K^1.5")],
        *[(text, "K", "not a known unit") for text in ("1e999 K", "(9^99)^99 K", "0 K", "K/0")],
        *[(text, "K", "at most 100") for text in ("(" * 5000 + "K" + ")" * 5000, "K " * 10**5)],
        *[(text, "K", "not a known unit") for text in ("(K", "K)", "K + 1", "nan", "inf", "K//s")],
        ("mol mol-1", "kg kg-1", "ratio of masses"),
        ("ppbv", "kg/kg", "ratio of masses"),
        ("m3 m-3", "g/g", "ratio of masses"),
        ("gC m-2", "kg m-2", "carbon"),
        ("kg m-2 s", "kg m-2", "cannot be converted"),
    ],
    ids=lambda text: text[:20],
)
def test_what_cannot_be_converted_is_refused_briefly(units, other, words):
    with pytest.raises(ValueError, match=words) as refusal:
        Layout.learn(constant(1, units), constant(1, other))
    assert len(str(refusal.value)) < 600


@given(st.text("mKs3120.^*/()-+e @%°²_", max_size=12))
def test_any_text_is_a_unit_or_not_one(text):
    unit = parse_unit(text)
    assert unit is None or (0 < unit.factor < np.inf and np.isfinite(unit.offset))


def test_parts_per_billion_against_a_mass_ratio_are_warned_of():
    with pytest.warns(UserWarning, match="by mass"):
        assert_perfect(constant(40, "ppb"), constant(4e-8, "kg kg-1"))


@pytest.mark.parametrize("units", ["1", "1e-3", "0.001", "PSU", "PSS-78", "ppt", "g/kg", "‰"])
@pytest.mark.parametrize("other", ["1", "psu", "1e-3"])
def test_salinity_is_35_under_every_label(units, other):
    named = {"standard_name": "sea_water_practical_salinity"}
    assert_perfect(constant(35, units), constant(35, other, **named))
    assert_perfect(constant(35, units, name="so"), constant(35, other))


def test_other_pure_numbers_are_not_salinities():
    assert_perfect(constant(35, "g/kg", name="q"), constant(0.035, "1", name="q"))
    assert_perfect(constant(35, "psu"), constant(0.035, "kg/kg"))


def test_a_temperature_range_has_no_offset():
    assert_perfect(constant(9, "K", long_name="Diurnal temperature range"), constant(9, "degC"))


CALENDARS = ["standard", "noleap", "all_leap", "360_day", "julian", "proleptic_gregorian"]


def rain(calendar, start="1899-01-01", count=72):
    """5 mm a day as a rate, and as each month's total."""
    rate = constant(5 / 86400, "kg m-2 s-1", dates(start, count, "MS", calendar))
    return rate, (rate * 86400 * rate.time.dt.days_in_month).assign_attrs(units="mm/month")


@pytest.mark.parametrize("calendar", CALENDARS)
def test_each_month_has_its_own_length(calendar):
    rate, total = rain(calendar)
    summed = total.assign_attrs(units="mm", cell_methods="time: sum")
    for amount in (total, summed, total[::-1][3:40].chunk(time=7)):
        assert_perfect(rate, amount)
        assert_perfect(amount, rate)


def test_a_total_is_per_month_of_its_own_calendar_also_after_saving():
    (rate, _), (_, total) = rain("standard"), rain("360_day")
    assert_perfect(total, rate)
    layout = load_layout(dump_layout(Layout.learn(rate, total)))
    np.testing.assert_allclose(layout.prediction(rate.isel(time=1))[0], 150)
    np.testing.assert_allclose(Layout.learn(total, rain("standard")[1]).prediction(total)[0], 150)


def test_a_forecast_takes_the_length_of_the_month_in_which_it_is_valid():
    rate, total = rain("standard", "2000-01-01", 24)
    forecast = rate[:12].expand_dims(lead_month=[1, 2, 3])
    assert_perfect(forecast, total, 36)
    assert_perfect(forecast.chunk(time=5, lead_month=2), total, 36)


def test_each_year_has_its_own_length():
    rate = constant(2, "mm/day", dates("1999-01-01", 4, "YS"))
    total = (rate * np.array([[365], [366], [365], [365]])).assign_attrs(units="mm/yr")
    assert_perfect(rate, total)


def test_members_are_monthly_totals_and_can_be_verified_against_rates():
    rate, total = rain("standard")
    truth = total + 0.01 * np.random.default_rng(0).normal(size=total.shape)
    cal = xcpd.calibrate(rate, truth.assign_attrs(total.attrs))
    ensemble = xcpd.sample(rate[:3], cal, 4)
    np.testing.assert_allclose(ensemble.mean(["sample", "cell"]), [155, 140, 155], atol=0.1)
    assert xcpd.verify(ensemble, truth.assign_attrs(total.attrs)).rmse.max() < 0.1
    np.testing.assert_allclose(xcpd.score(total[:3], truth[:3], cal), cal.scores[:3], atol=1e-9)


def test_a_month_without_a_date_is_warned_of():
    rate, total = (side.drop_vars("time") for side in rain("standard"))
    with pytest.warns(UserWarning, match="month of average length"):
        paired(rate, total)


@pytest.mark.parametrize(
    ("name", "units", "attrs"),
    [
        ("x", "degree", {"standard_name": "wind_from_direction"}),
        ("mwd", "Degree true", {}),
        ("x", "rad", {"long_name": "Current direction"}),
        ("wdir10", "", {}),
    ],
)
def test_a_direction_is_named(name, units, attrs):
    angle = constant(10, units, name=name, **attrs)
    with pytest.warns(UserWarning, match="direction.*sine and cosine"):
        Layout.learn(angle, angle)


def test_other_angles_and_components_are_not_directions():
    assert_perfect(*[constant(1, "m/s", long_name="Wind in the x direction")] * 2)
    assert_perfect(*[constant(1, "degree", long_name="Wave directional spread")] * 2)
