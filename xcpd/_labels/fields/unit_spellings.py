"""How archives spell units."""

from __future__ import annotations

#: Spellings that UDUNITS or an archive allows and pint reads wrongly or not at all.
SPELLINGS = {
    word.replace("~", " "): unit
    for unit, words in {
        "degC": "c degc deg~c deg_c deg.~c °c ºc ℃ celsius degree_c degrees_c degreec degreesc "
        "degree~c degrees~c degree_celsius degrees_celsius degree~celsius degrees~celsius",
        "kelvin": "k degk deg~k deg_k °k kelvin kelvins degree_k degrees_k degreek degreesk "
        "degrees~k degrees_kelvin degrees~kelvin",
        "degF": "f degf deg~f deg_f °f fahrenheit degree_f degrees_f degrees~fahrenheit",
        "hPa": "hpa mb mbar millibar millibars",
        "Pa": "pa pascal pascals",
        "m": "gpm m~of~water~equivalent m~of~water",
        "dimensionless": "1 - (0~-~1) 0-1 fraction frac unitless none",
        "percent": "%",
        "g/kg": "psu 1e-3 0.001",
        "knot": "kt kts",
        "degree": "degrees_north degree_north degrees_east degree_east",
    }.items()
    for word in words.split()
}
