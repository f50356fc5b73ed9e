"""How archives spell units, where pint reads them otherwise or not at all."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable

#: Single words, and their meaning in pint's language.
WORDS = {
    word: meaning
    for meaning, words in {
        "degC": "C c oC celsius centigrade degc",
        "degF": "F f oF fahrenheit degf",
        "K": "k degk",
        "m": "m M gpm",
        "10 m": "gpdm gpdam",
        "mm": "mm",
        "s": "s",
        "h": "h hrs",
        "W": "w",
        "J": "j",
        "Pa": "pa",
        "hPa": "hpa mb",
        "dbar": "db",
        "m**3/s": "cms cumec cumecs",
        "ft**3/s": "cfs",
        "kPa": "kpa",
        "knot": "kt kts",
        "nautical_mile": "nmile",
        "international_calorie": "cal calorie calories",
        "5 day": "pentad",
        "month": "mon mo month months",
        "year": "y yr yrs year years annum",
        "1": "fraction frac unitless none",
        "0.01": "% percentage hundredths",
        "0.001": "‰ permil",
        "0.1": "tenths",
        "0.125": "okta oktas octa octas",
        "1e-9": "ppb",
        "1e-12": "ppt",
        "1e-15": "ppq",
        "mg/kg": "ppmm ppmw",
        "ug/kg": "ppbm ppbw",
        "umol/mol": "ppmv",
        "nmol/mol": "ppbv",
        "pmol/mol": "pptv",
        "fmol/mol": "ppqv",
        "g/kg": "psu pss",
        "446.2 umol/m**2": "du dobson",
        "1e-6 K m**2/s/kg": "pvu",
        "sverdrup": "Sv sv",
        "degree": "°",
    }.items()
    for word in words.split()
}

#: Words that pint would misread, and that nobody needs converted.
_DISPUTED = (
    "Hg R barrel bbl cps dB eon gal mil nt oz ph pica printers_pica printers_point statfarad "
    "stathenry statmho statohm therm thm ua"
)
DISPUTED = frozenset(_DISPUTED.split())

_DEGREES = r"(?i)(?:\bdeg(?:ree)?s?|°)[ _.]*"
_END = r"(?![a-z_])"


def _parts_per(found: re.Match[str]) -> str:
    return f"pp{found[1][0]}{found[3] or ''}".lower()


#: Patterns and what replaces them, in this order.
_PHRASES: tuple[tuple[str, str | Callable[[re.Match[str]], str]], ...] = (
    (r"[−–]", "-"),
    (r"[·×]", " "),
    (r"[{}\[\]]", ""),
    (r" *(\*\*|\^) *", "^"),
    (r"\^\(([-+]?\d+)\)", r"^\1"),
    (r"(?<=[A-Za-z]) +(?=-\d)", ""),
    (r"^\(?0 ?(-|to|\.\.) ?1\)?$|^-$", "1"),
    (r"(?i)\bparts?[ _]per[ _]thousand\b", "permil"),
    (r"(?i)\bparts?[ _]per[ _](m|b|tr)illion([ _]by[ _](v|m|w)[a-z]+)?", _parts_per),
    (r"(?i)(?<=ths) of (an? )?", " "),
    (r"(?i)[ _]per[ _]|^per[ _]", "/"),
    (r"^/", "1/"),
    (r"(?i)_scale\b", ""),
    (_DEGREES + r"(c|celsius|centigrade)" + _END, "degC"),
    (_DEGREES + r"(f|fahrenheit)" + _END, "degF"),
    (_DEGREES + r"(k|kelvin)" + _END, "K"),
    (_DEGREES + r"(north|east|true|[net])" + _END, "degree"),
    (r"(?i)(?<=[mg]) (of )?(water( equivalent)?|w\.? ?e\.?|lwe|h2o)" + _END, ""),
    (r"(?i)\bpss-?(19)?78\b|\bpractical[ _]salinity[ _]units?\b", "psu"),
    (r"(?i)\bdobson[ _]units?\b", "dobson"),
    (r"\ba(?![^\W\d])", "year"),
    (r"(?i)\bdecades?\b", "(10 year)"),
    (r"(?i)\bcentury\b", "(100 year)"),
    # A gram of carbon is neither a gram of the gas nor a gram-coulomb.
    (r"((?<!de)g|mol) ?C\b", r"\1 carbon"),
    (r"((?<!de)g|mol) ?N\b", r"\1 nitrogen"),
    # By UDUNITS' rules the seconds of "kg/m2 s" would multiply, which no archive means.
    (r"(?i)(g/m\^?2)[ .*]?s$", r"\1/s"),
    # Symbols run together, as in "ms-1" and "kgm-2". But "mm-1" is per millimetre.
    (
        r"(?<![A-Za-z])(?!mm\^?-|mmol)([kcmμun]?(?:g|m|mol)|[kmM]?[WJ]|[NK]|h?Pa)"
        r"(c?m|kg|mol|s|hr?|d|day|month|yr)(?=\^?-\d)",
        r"\1 \2",
    ),
)


def respelt(text: str) -> str:
    """A unit in the notation of UDUNITS, with ``^`` or nothing before each exponent."""
    text = re.sub("[⁻⁺]?[⁰¹²³⁴-⁹]+", r"^\g<0>", text.strip().replace("º", "°"))
    text = re.sub(r"(?i)\bper cent\b", "%", unicodedata.normalize("NFKC", text))
    for pattern, replacement in _PHRASES:
        text = re.sub(pattern, replacement, text)
    return text
