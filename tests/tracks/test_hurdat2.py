import gzip
import re

import numpy as np
import pytest
import xarray as xr

from xcpd._labels.files.hurdat2 import read_hurdat2

UNKNOWN = ", -999" * 13
LINES = [
    "AL011999,            UNNAMED,      3,",
    "19991231, 1800,  , TD, 28.0N,   0.5W, -99, -999" + UNKNOWN,
    "20000101, 0000,  , HU, 28.5N,   0.0W,  80,  985" + UNKNOWN,
    "20000101, 0030, L, EX,  2.5S,   7.5E,  70, -999" + UNKNOWN,
    "CP022015,         TWENTY-ONE,      2,",
    "20150901, 0600,  , HU, 20.0N, 179.5W,  90,  960,  110,  120,  130,  140,"
    "   50,   60,   70,   80,   10,   20,   30,    0,   15",
    "20150901, 1200,  , TY, 20.4N, 179.2E,  95,  955" + UNKNOWN,
]
TEXT = "\n".join(LINES) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "pistes d'été.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_hurdat2(path, **options)

    return read


def edited(number, old, new):
    lines = list(LINES)
    assert old in lines[number - 1]
    lines[number - 1] = lines[number - 1].replace(old, new, 1)
    return "\n".join(lines)


def test_every_column(read):
    tracks = read(TEXT)
    equal = np.testing.assert_array_equal
    equal(tracks.storm, ["AL011999", "CP022015"])
    equal(tracks["name"], ["UNNAMED", "TWENTY-ONE"])
    equal(tracks.basin, ["AL", "CP"])
    equal(tracks.year, [1999, 2015])
    equal(tracks.n_fixes, [3, 2])
    equal(tracks.lat, [[28, 28.5, -2.5], [20, 20.4, np.nan]])
    equal(tracks.lon, [[-0.5, 0, 7.5], [-179.5, 179.2, np.nan]])
    equal(tracks.wind, [[np.nan, 80, 70], [90, 95, np.nan]])
    equal(tracks.pressure, [[np.nan, 985, np.nan], [960, 955, np.nan]])
    equal(tracks.status, [["TD", "HU", "EX"], ["HU", "TY", ""]])
    equal(tracks.record, [["", "", "L"], ["", "", ""]])
    equal(tracks.synoptic, [[True, True, False], [True, True, False]])
    assert tracks.time[0, 2] == np.datetime64("2000-01-01T00:30")
    assert tracks.time[1, 2].isnull()
    fix = tracks.sel(storm="CP022015").isel(fix=0)
    equal(fix.wind_radius.sel(wind_speed=50), [50, 60, 70, 80])
    equal(fix.wind_radius.sel(quadrant="NW"), [140, 80, 0])
    assert fix.max_wind_radius == 15


def test_files_without_the_last_radius(read):
    older = [line if line.endswith(",") else line.rpartition(",")[0] + "," for line in LINES]
    expected = read(TEXT)
    expected["max_wind_radius"][:] = np.nan
    xr.testing.assert_identical(read("\n".join(older)), expected)
    xr.testing.assert_identical(read("\n".join(older[:4] + LINES[4:])), read(TEXT))


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(TEXT.encode()),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r"),
        TEXT.encode("utf-16"),
        TEXT.rstrip(),
        "# Best tracks\n\n" + TEXT.replace("\n", "\n\n") + ",,,,\n",
        TEXT.replace("CP02", "\ufeffCP02"),
        TEXT.replace(",", ";"),
        TEXT.replace(",", "\t"),
        TEXT.lower(),
        re.sub(r"([^,\n]+)", r'"\1"', TEXT),
        re.sub(r", 0+([0-9]+),", r",\1,", TEXT).replace(" ", "").replace(",\n", ",,,,,\n"),
        edited(4, "2.5S,", "2.5S "),
        edited(4, "  7.5E", "352.5W"),
        edited(7, "179.2E", "180.8W"),
        edited(3, " 0.0W", "-0.0W"),
    ],
    ids=range(16),
)
def test_other_spellings_read_alike(read, content):
    xr.testing.assert_identical(read(content), read(TEXT))


BROKEN_FIXES = [
    (3, "28.5N", "28.53", "latitude '28.53'"),
    (3, "28.5N", "98.5N", "latitude '98.5N'"),
    (3, "28.5N", "-28.5N", "latitude '-28.5N'"),
    (3, "0.0W", "0.0N", "longitude '0.0N'"),
    (3, "20000101", "20000231", "'20000231'"),
    (3, "20000101", "20100101", "season"),
    (3, "20000101", "19991230", "before the previous fix"),
    (3, " 0000", " 2500", "'2500'"),
    (7, " 1200", " 12", "'12'"),
    (3, " 80", "nan", "wind 'NAN'"),
    (3, " 985", " 9B5", "pressure '9B5'"),
    (3, "HU", "", "status"),
    (4, "L", "LL", "record identifier"),
    (3, ", -999", "", "20 fields"),
    (3, UNKNOWN, "", "not 8"),
]


@pytest.mark.parametrize(("number", "old", "new", "cause"), BROKEN_FIXES)
def test_a_broken_fix_is_named(read, number, old, new, cause):
    message = rf"line {number} .*{re.escape(cause)}"
    with pytest.raises(ValueError, match=message + ".*on_error='skip'"):
        read(edited(number, old, new))
    with pytest.warns(UserWarning, match=message):
        tracks = read(edited(number, old, new), on_error="skip")
    assert tracks.n_fixes.sum() == tracks.lat.count() == 4


@pytest.mark.parametrize("on_error", ["raise", "skip"])
@pytest.mark.parametrize(
    ("content", "message"),
    [
        (edited(1, "3,", "4,"), "line 1 announces 4 .* line 5 starts another storm after 3"),
        (edited(1, "3,", "2,"), "line 4 should be a storm header"),
        (edited(5, "2,", "two,"), "line 5 should be a storm header"),
        ("\n".join(LINES[:-1]), "line 5 announces 2 .* file ends after 1"),
        (TEXT + TEXT, "line 8 repeats storm AL011999 of line 1"),
        ("<html><body>Not found</body></html>", "line 1 should be a storm header"),
        ("\n", "no storms"),
        (gzip.compress(TEXT.encode())[:-20], "gzip data is damaged"),
        (b"PK\x03\x04", "ZIP"),
    ],
    ids=range(9),
)
def test_a_broken_file_is_refused(read, content, message, on_error):
    with pytest.raises(ValueError, match=message):
        read(content, on_error=on_error)


@pytest.mark.parametrize("on_error", ["raise", "skip"])
@pytest.mark.parametrize(
    ("old", "new", "name"),
    [
        ("  960", "    0", "pressure"),
        ("  960", "-9999", "pressure"),
        ("  90", " 999", "wind"),
        ("  110", "  -10", "wind_radius"),
        ("   15", " 9999", "max_wind_radius"),
    ],
)
def test_an_impossible_measure_is_missing_but_its_fix_is_kept(read, old, new, name, on_error):
    with pytest.warns(UserWarning, match=rf"missing: line 6 \(CP022015\).*'{new.strip()}'"):
        tracks = read(edited(6, old, new), on_error=on_error)
    clean = read(TEXT)
    assert tracks[name].count() == clean[name].count() - 1
    xr.testing.assert_identical(tracks, read(edited(6, old, "-999")))


def test_excels_separator_line_is_passed_over(read):
    xr.testing.assert_identical(read("sep=;\n" + TEXT.replace(",", ";")), read(TEXT))


def test_unknown_option(read):
    with pytest.raises(ValueError, match="'ignore'"):
        read(TEXT, on_error="ignore")


@pytest.mark.filterwarnings("ignore:Impossible values")
def test_fuzzed_files_give_sane_tracks_or_a_line_number(read):
    rng = np.random.default_rng(0)
    alphabet = list(b'0123456789,,,.-  \n\r\t";#NSEWL\x00\xff\xe2')
    refused = 0
    for _ in range(1500):
        data = bytearray(TEXT.encode())
        for _ in range(rng.integers(1, 4)):
            start = rng.integers(len(data))
            stop = start + rng.choice([0, 1, 1, 1, 6, 130])
            data[start:stop] = bytes(rng.choice(alphabet, rng.integers(3)).tolist())
        try:
            tracks = read(bytes(data))
        except ValueError as error:
            assert type(error) is ValueError
            assert re.search(r"HURDAT2: line \d+", str(error))
            refused += 1
            continue
        assert tracks.lat.count() == tracks.time.count() == tracks.n_fixes.sum()
        assert not (abs(tracks.lat) > 90).any() and not (abs(tracks.lon) > 180).any()
        assert not (tracks.wind_radius < 0).any()
    assert 0 < refused < 1500


def test_tracks_survive_netcdf(read, tmp_path):
    tracks = read(TEXT)
    tracks.to_netcdf(tmp_path / "tracks.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "tracks.nc"), tracks)


def test_the_atlantic_archive(real_data):
    tracks = read_hurdat2(real_data / "hurdat2" / "hurdat2-atlantic-1851-2024.txt.gz")
    assert tracks.sizes["storm"] == 1991
    assert tracks.lat.count() == tracks.n_fixes.sum() == 55230
    # The example line in NHC's description of the format.
    irene = tracks.sel(storm="AL092011")
    fix = irene.isel(fix=irene.time == np.datetime64("2011-08-28T09:35")).squeeze()
    assert (fix["name"], fix.record, fix.status) == ("IRENE", "L", "TS")
    assert (fix.lat, fix.lon, fix.wind, fix.pressure) == (39.4, -74.4, 60, 959)
    assert fix.wind_radius.sel(wind_speed=34).values.tolist() == [230, 280, 160, 110]
