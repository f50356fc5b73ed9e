"""The physical limits of a variable, from what it is called and its units."""

from __future__ import annotations

import re

from xcpd._labels.fields.quantities import plain_words
from xcpd._labels.fields.targets import Target

#: Words that give any quantity a sign, or a scale of its own.
_SIGNED = re.compile(
    r"anom|\b(tendency|trend|change|difference|diff|bias(?! (corr|adj))|error|residual|increment"
    r"|departure|net|minus|component|(east|north|west|south)ward|zonal|meridional|vertical"
    r"|[uvw] ?wind|(di|con)vergence|advection|gradient|shear|balance|budget|effect|forcing|index"
    r"|spe?i|log(10|1p|arithm)?|standardi[sz]ed|normali[sz]ed|direction|temperature)\b"
)

#: For fractions and for other quantities that cannot be negative: phrases in standard and long
#: names, then the short names of CMIP, ECMWF, CESM, NCEP, WRF and E-OBS.
_FRACTION = (
    r"(area|cloud|ice|snow|land) (fraction|cover)|cloud amount|ice concentration|albedo"
    r"|relative humidity|probability",
    "clt cl tcc lcc mcc hcc cc tcdc cldtot cldlow cldmed cldhgh cldfra siconc siconca sic ci aice "
    "icec icefrac snc snowc fal hur hurs rh rh2 rh2m r2 rhum relhum",
)
_NOT_NEGATIVE = (
    r"precip|\brain|snow ?(fall|depth|amount|melt|water)|swe\b|runoff|discharge|streamflow"
    r"|\bspeed|gust|specific humidity|mixing ratio|(mass|mole|volume) (fraction|content)"
    r"|concentration|salinity|(wave|swell) .*(height|period)|height of .*(waves|swell)"
    r"|(ice|snow|optical|layer) (thickness|depth)|soil (moisture|water)|visibility|sunshine"
    r"|(down|up)(welling|ward) (short|long) ?wave|(outgoing|incoming) (short|long) ?wave"
    r"|radiation downwards|irradiance|(global|incident solar) radiation|chlorophyll"
    r"|total column|convective available",
    "pr prc prsn prw tp cp lsp sf mtpr prect precc precl prcp prate apcp rr ppt rainc rainnc sd "
    "sde snd snw snowh ro sro ssro mrro mrros mrso mrsos dis dis24 sfcwind sfcwindmax si10 si100 "
    "ws ws10 wspd fg10 i10fg hus huss sh2 shum q2 qrefht qvapor tcwv tcw tmq rsds rsus rsdt rsut "
    "rlds rlus rlut ssrd strd tisr fsds flds flut swdown dswrf dlwrf ghi olr swh hs mwp sithick "
    "sivol so sos chl pm25 pm2p5 pm10 o3 no2 so2 no3 po4 aod aod550 od550aer cape",
)

#: The whole of a fraction in each of its units.
_WHOLE = {
    1.0: r"1|-|frac(tion)?|\(?0 ?(-|to) ?1\)?|dimensionless|unitless|none|m2 ?(m-2|/m2)",
    100.0: r"%|per ?cent(age)?",
    8.0: r"o[kc]tas?|eighths",
    10.0: r"tenths",
}
#: Units that speak for a variable whose names say nothing: water, and traces of a substance.
_AMOUNT_UNITS = (
    r"mm( ?/ ?\d* ?[a-z]+| ?\d* ?[a-z]+-1)?|kg ?(m-2|/m2)( ?(s-1|/s))?|pp[mbt]v?"
    r"|[munµμ](g|mol) ?(m-3|/m3)"
)
#: Other things that come in the units of rain.
_NOT_RAIN = re.compile(r"evap|evsp|flux|height|level|^(e|et|pet|pev|ssh|sla|zos|smb|nee|nbp)$")


def natural_bounds(target: Target) -> tuple[float | None, float | None]:
    """The least and the greatest value that a variable can have, in its own units.

    Either is None where there is no limit or none is known. Labels can mislead, as when an anomaly
    keeps its parent's attributes, so check the answer against the data.
    """
    standard, long = (
        plain_words(target.attrs.get(key, "")) for key in ("standard_name", "long_name")
    )
    standard = "" if standard == "unknown" else standard
    names = [plain_words(name) for name in (target.name, target.prediction_name)]
    units = re.sub(r"\*\*|\^", "", target.units or target.prediction_units or "").lower()
    if target.difference or any(map(_SIGNED.search, [standard, long, *names])):
        return None, None
    # A standard name is exact, so no looser clue overrules it.
    for text in [standard] if standard else [long, *names]:
        if _says(text, *_FRACTION):
            return 0.0, next((top for top, p in _WHOLE.items() if re.fullmatch(p, units)), None)
        if _says(text, *_NOT_NEGATIVE):
            return 0.0, None
    water = re.fullmatch(_AMOUNT_UNITS, units) and not any(map(_NOT_RAIN.search, [long, *names]))
    return (0.0 if water and not standard else None), None


def _says(text: str, phrases: str, short_names: str) -> bool:
    return bool(re.search(phrases, text)) or text.partition(" ")[0] in short_names.split()
