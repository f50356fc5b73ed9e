"""Figures hold the right numbers in the right places."""

import io

import numpy as np
import pytest
import xarray as xr

from tests.verify import builders
from tests.verify.builders import gridded
from xcpd._front.plot import EnsemblePlots

pytestmark = pytest.mark.usefixtures("pyplot")


def painted(axes):
    return np.ma.filled(axes.collections[0].get_array(), np.nan)


def curve(figure, label):
    return next(line for line in figure.axes[0].lines if line.get_label() == label).get_xydata()


def test_members_stand_beside_the_truth_on_one_scale():
    ensemble, truth = gridded()
    raw = (truth - 273.15).assign_attrs(units="degC").isel(lat=slice(None, None, -1))
    figure = EnsemblePlots(ensemble.chunk(time=1)).members(raw, n=2, time="2000-01-03")
    panels = figure.axes[:3]
    assert [axes.get_title() for axes in panels] == ["truth", "member 0", "member 1"]
    np.testing.assert_allclose(painted(panels[0]), truth[2] - 273.15)
    np.testing.assert_allclose(painted(panels[2]), ensemble[1, 2] - 273.15)
    assert len({axes.collections[0].get_clim() for axes in panels}) == 1
    assert "2000-01-03" in figure.get_suptitle()


def test_spread_and_exceedance_keep_the_mask():
    ensemble, _ = gridded()
    ensemble = ensemble.where(ensemble.lon > 0)
    plot, first = EnsemblePlots(ensemble), ensemble.values[:, 0]
    np.testing.assert_allclose(painted(plot.spread().axes[0]), first.std(axis=0, ddof=1))
    above = np.where(np.isnan(first[0]), np.nan, (first > 288).mean(axis=0))
    np.testing.assert_allclose(painted(plot.exceedance(288).axes[0]), above)
    np.testing.assert_allclose(painted(plot.exceedance(288, below=True).axes[0]), 1 - above)


def test_a_region_across_a_seam_is_drawn_in_one_piece():
    ensemble, _ = gridded()
    rolled = ensemble.assign_coords(lon=ensemble.lon % 360).sortby("lon")
    axes = EnsemblePlots(rolled).members(n=1).axes[0]
    assert axes.get_xlim() == (-22, 34)
    np.testing.assert_allclose(painted(axes), ensemble[0, 0])
    assert np.ptp(EnsemblePlots(builders.curvilinear(ensemble)).spread().axes[0].get_xlim()) < 90


def test_variables_levels_and_leads_are_selected_by_label():
    ensemble, _ = gridded()
    levels = xr.concat([ensemble, 2 * ensemble], "level").assign_coords(level=[850, 500])
    steps = xr.DataArray(np.array([24, 48], "m8[h]").astype("m8[ns]"), dims="step")
    both = xr.Dataset({"tas": ensemble, "ta": levels})
    plot = EnsemblePlots(xr.concat([both, both + 1], steps))
    figure = plot.members(n=1, variable="ta", level=500, step="48h", time="2000-01-02")
    np.testing.assert_allclose(painted(figure.axes[0]), 2 * ensemble[0, 1] + 1)
    assert "level=500" in figure.get_suptitle()
    median = float(ensemble[:, 0, 0, 0].median())
    along_lead = curve(plot.band(along="step", lat=10, lon=340), "median")
    np.testing.assert_allclose(along_lead, [[24, median], [48, median + 1]])


def test_a_band_along_a_row_and_through_time():
    ensemble, truth = gridded()
    bands = xr.concat([truth - 2, truth + 3], "bound").assign_coords(bound=["lower", "upper"])
    plot = EnsemblePlots(ensemble)
    figure = plot.band(truth, bands=bands, lat=79, time="2000-01-02")
    np.testing.assert_allclose(curve(figure, "truth").T, [truth.lon, truth[1, -1]])
    np.testing.assert_allclose(curve(figure, "calibrated band")[:, 1], truth[1, -1] - 2)
    series = plot.band(truth, along="time", lat=10, lon=-16)
    np.testing.assert_allclose(curve(series, "median")[:, 1], np.median(ensemble[:, :, 0, 1], 0))
    with pytest.raises(ValueError, match="same prediction"):
        plot.band(truth, bands=bands.isel(time=slice(1, None)))


def test_a_biased_ensemble_shows_in_ranks_and_coverage():
    ensemble, truth = gridded()
    plot = EnsemblePlots(ensemble + 50)
    heights = [bar.get_height() for bar in plot.rank_histogram(truth).axes[0].patches]
    np.testing.assert_allclose(heights, [1, 0, 0, 0, 0, 0, 0])
    assert not curve(plot.coverage(truth), "ensemble")[:, 1].any()


def test_doubling_a_field_quadruples_its_spectrum():
    _, truth = gridded()
    figure = EnsemblePlots((2 * truth).expand_dims(sample=2)).spectra(truth)
    np.testing.assert_allclose(curve(figure, "members' mean"), curve(figure, "truth") * [1, 4])


def noleap(field):
    return field.convert_calendar("noleap")


@pytest.mark.parametrize(
    "form", [builders.plain, builders.curvilinear, builders.unstructured, builders.line, noleap]
)
def test_every_kind_of_field_can_be_drawn(form, recwarn):
    ensemble, truth = map(form, gridded())
    plot = EnsemblePlots(ensemble)
    along = "case" if form is builders.plain else "time"
    for figure in (plot.members(truth, n=1), plot.band(truth, along=along)):
        figure.savefig(io.BytesIO(), dpi=30)
    axes = plot.spread().axes[0]
    drawn = axes.lines[0].get_ydata() if form is builders.line else painted(axes)
    np.testing.assert_allclose(drawn, ensemble.values[:, 0].std(axis=0, ddof=1))
    if form is builders.unstructured:
        with pytest.raises(ValueError, match="2-D grid"):
            plot.spectra(truth)
    else:
        assert (curve(plot.spectra(truth), "truth") > 0).all()
    assert not recwarn.list


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variable": "pr"}, r"variables are \['tas'\]"),
        ({"tiem": 0}, "dimensions are"),
        ({"time": "1999-01-01"}, "2000-01-01 to 2000-01-05"),
        ({"lat": -60}, "runs from 10 to 80"),
        ({"along": "lat", "lat": 10}, "not selected"),
    ],
)
def test_bad_selections_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        EnsemblePlots(gridded()[0]).band(**options)


def test_a_plot_that_fails_while_drawing_leaves_no_figure(pyplot):
    with pytest.raises(ValueError, match="at least 2 members"):
        EnsemblePlots(gridded(1)[0]).spread()
    assert not pyplot.get_fignums()


def test_plots_go_on_the_user_s_axes_in_the_user_s_style(pyplot):
    ensemble, truth = gridded()
    figure, (left, right) = pyplot.subplots(1, 2)
    plot = EnsemblePlots(ensemble)
    assert plot.spread(ax=left, cmap="Greys", vmax=7, title="Mine", time="2000-01-02") is figure
    mesh = left.collections[0]
    assert (mesh.get_cmap().name, mesh.get_clim(), left.get_title()) == ("Greys", (0, 7), "Mine")
    plot.band(truth, ax=right, c="red", lw=3)
    assert (right.lines[0].get_color(), right.lines[0].get_linewidth()) == ("red", 3)
    assert len(pyplot.get_fignums()) == 1
    assert plot.members(n=1, figsize=(3, 2)).get_size_inches().tolist() == [3, 2]
    with pytest.raises(TypeError, match="matplotlib Axes"):
        plot.spread(ax=figure)


def test_a_band_breaks_at_gaps_in_time():
    days = np.datetime64("2000-01-01", "ns") + np.array([0, 1, 2, 50, 100, 101], "m8[D]")
    ensemble, truth = (side.assign_coords(time=days) for side in gridded(n=6))
    figure = EnsemblePlots(ensemble).band(truth, along="time", lat=10, lon=0)
    for name in ("median", "truth"):
        x, y = curve(figure, name).T
        assert np.diff(x)[np.isfinite(y[1:] + y[:-1])].tolist() == [1, 1, 1]
    for shading in figure.axes[0].collections:
        assert max(np.ptp(path.vertices[:, 0]) for path in shading.get_paths()) <= 2


def test_stations_are_points_at_their_places():
    stations = builders.unstructured(gridded()[0]).rename(ncol="station")
    points = EnsemblePlots(stations).spread().axes[0].collections[0].get_offsets()
    np.testing.assert_allclose(points, np.c_[stations.lon, stations.lat])


def test_coasts_are_drawn_only_from_files_that_cartopy_has(tmp_path, monkeypatch, pyplot):
    cartopy, shapefile = pytest.importorskip("cartopy"), pytest.importorskip("shapefile")
    for key in ("pre_existing_data_dir", "data_dir", "repo_data_dir"):
        monkeypatch.setitem(cartopy.config, key, tmp_path)
    ensemble = gridded()[0]
    plot = EnsemblePlots(ensemble.assign_coords(lon=ensemble.lon + 300))
    bare = plot.spread().axes[0]
    assert len(bare.collections) == 1
    folder = tmp_path / "shapefiles/natural_earth/physical"
    folder.mkdir(parents=True)
    with shapefile.Writer(folder / "ne_110m_coastline") as file:
        file.field("name")
        file.line([[(-70, 20), (-60, 30)], [(100, 20), (110, 30)]])
        file.record("coast")
    axes = plot.spread().axes[0]
    np.testing.assert_array_equal(axes.collections[1].get_segments(), [[(290, 20), (300, 30)]])
    assert axes.get_xlim() == bare.get_xlim()
    projected = pyplot.figure().add_subplot(projection=cartopy.crs.Robinson())
    plot.spread(ax=projected).savefig(io.BytesIO(), dpi=30)
    assert len(projected.collections) == 2
