"""A verification as one self-contained HTML file."""

from __future__ import annotations

import base64
import io
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xcpd._front.plot import canvas, drawing
from xcpd._front.plot.view import View
from xcpd._labels.cases.cases import LEAD
from xcpd._progress import progress_bar
from xcpd._version import __version__
from xcpd._workflow.verify import pair_ensemble, verify_pairs

_READING = {
    "energy_score": "Skill for whole fields. Lower is better.",
    "fair_energy_score": "The same, comparable between ensemble sizes.",
    "crps": "Skill cell by cell. Lower is better.",
    "fair_crps": "The same, comparable between ensemble sizes.",
    "lsd": "Distance between the members' spectra and the truth's. Lower is better.",
    "patch_mmd": "Distance between their local textures. 0 is best.",
    "rmse": "Error of the ensemble mean.",
    "spread": "Standard deviation of the members.",
    "spectral_entropy": "Log of the number of directions in which the members differ.",
    "missing_share": "Area left out for want of a truth or a member.",
}

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1f23; background: #fff;
  max-width: 70rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #ccd; margin-top: 2.2rem }
table { border-collapse: collapse; margin: .8rem 0 }
th, td { text-align: left; vertical-align: top; padding: .25rem 1.2rem .25rem 0;
  border-bottom: 1px solid #e6e8ec; white-space: pre-line }
th, .scores td:not(:last-child) { overflow-wrap: normal; font-variant-numeric: tabular-nums }
.scroll { overflow-x: auto }
.figures { display: grid; gap: 1.5rem; align-items: end;
  grid-template-columns: repeat(auto-fit, minmax(min(26rem, 100%), 1fr)) }
figure { margin: 0 } figure.wide { grid-column: 1 / -1 }
img { display: block; max-width: 100%; max-height: 44rem; margin: auto }
figcaption { min-height: 3em } figcaption, footer { color: #555c66; font-size: .9rem }
.warning { background: #fff4e0; border-left: 4px solid #d1600a; padding: .5rem .8rem }
footer { margin-top: 2rem }
"""


def write_report(
    ensemble: xr.DataArray | xr.Dataset,
    truth: xr.DataArray | xr.Dataset,
    path: str | os.PathLike[str],
    *,
    weights: str | xr.DataArray | None = "area",
    overwrite: bool = False,
) -> xr.Dataset:
    """Verify an ensemble, write tables and figures to `path`, and return the computed scores."""
    canvas.blank_figure()  # A missing matplotlib should fail before the long work.
    layout, pairs = pair_ensemble(ensemble, truth, weights=weights)
    with progress_bar("Verifying"):
        scores = verify_pairs(layout, pairs).compute()
    views = [View(layout, pairs, True, index) for index in range(len(layout.blocks))]
    facts = {
        "Members": scores.attrs["members"],
        "Cases": scores.attrs["pairing"],
        "Weights": "given" if isinstance(weights, xr.DataArray) else weights or "equal",
    }
    title = escape("Verification of " + ", ".join(view.name for view in views))
    parts = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>",
        _table(facts.items()),
        *(part for view in views for part in _section(view, scores)),
        _attributes("the ensemble", ensemble.attrs),
        _attributes("the truth", truth.attrs),
        f"<footer>Written by xcpd {__version__}.</footer></body></html>\n",
    ]
    _save("\n".join(parts), Path(path).expanduser(), overwrite)
    return scores


def _save(text: str, path: Path, overwrite: bool) -> None:
    """The file appears only when complete. The command line has checked the place beforehand."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".xcpd-{uuid.uuid4().hex}.html")
    try:
        with draft.open("x", encoding="utf-8", errors="replace") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        # Another program may have taken the name during the work.
        if os.path.lexists(path) and not overwrite:
            raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _table(rows: Iterable[Iterable[Any]], header: Iterable[str] = (), kind: str = "facts") -> str:
    head = "".join(f"<th>{escape(cell)}</th>" for cell in header)
    lines = [f"<tr>{head}</tr>"] if head else []
    for row in rows:
        name, *cells = (escape(str(cell)) for cell in row)
        lines.append(f"<tr><th>{name}</th>{''.join(f'<td>{c}</td>' for c in cells)}</tr>")
    return f'<div class="scroll"><table class="{kind}">{"".join(lines)}</table></div>'


def _attributes(owner: str, attrs: Mapping[Any, Any]) -> str:
    if not attrs:
        return ""
    return f"<details><summary>Attributes of {owner}</summary>{_table(attrs.items())}</details>"


def _number(value: Any) -> str:
    return "–" if np.isnan(value) else f"{float(value):.4g}"


def _section(view: View, scores: xr.Dataset) -> Iterator[str]:
    scores = scores.isel(variable=view.index, missing_dims="ignore")
    cases, paired = view.pairs.cases, view.pairs.rows
    energy, missing = (scores[n].values.ravel()[paired] for n in ("energy_score", "missing_share"))
    yield f"<h2>{escape(view.quantity)}</h2>"
    for flagged, problem in (
        (np.isnan(energy), "could not be verified, for want of members or a truth"),
        (
            (missing > 0) & ~np.isnan(energy),
            "lack a truth or a member at some cells, which are left out",
        ),
    ):
        if flagged.any():
            first = escape(str(cases.labels[paired[flagged][0]]))
            text = f"{flagged.sum()} of {paired.size} cases {problem} (first: {first})."
            yield f'<p class="warning">{text}</p>'
    yield _table(_summary(scores), ("Score", "Mean", "Cases", "Reading"), "scores")
    if (dim := cases.axes.get(LEAD)) and cases.sizes[dim] > 1:
        names = ("energy_score", "crps", "rmse", "spread")
        rows = (
            [canvas.short(lead), *(_number(scores[name].isel({dim: k}).mean()) for name in names)]
            for k, lead in enumerate(scores[dim].values)
        )
        yield _table(rows, (dim, *names), "scores")
    if not np.isnan(energy).all():
        # A typical case says more than the first, which may be a dry day or a gap.
        typical = int(np.argsort(energy)[np.count_nonzero(~np.isnan(energy)) // 2])
        yield f'<div class="figures">{"".join(_figures(view, scores, typical))}</div>'


def _summary(scores: xr.Dataset) -> Iterator[list[Any]]:
    for name, reading in _READING.items():
        yield [name, _number(scores[name].mean()), int(scores[name].count()), reading]
    count = int(scores["spread"].count())
    variance, error = (float((scores[name] ** 2).mean()) for name in ("spread", "rmse"))
    ratio = np.sqrt((1 + 1 / scores.attrs["members"]) * variance / error) if error else np.nan
    yield [
        "spread / error",
        _number(ratio),
        count,
        "Over all cases. 1 is right; less is too narrow.",
    ]
    if levels := [level for level in scores["nominal"].values if level <= 0.9]:
        covered = scores["coverage"].sel(nominal=levels[-1]).mean()
        reading = f"Area inside the members' central {levels[-1]:.0%} interval."
        yield ["coverage", _number(covered), count, reading]


def _figures(view: View, scores: xr.Dataset, row: int) -> Iterator[str]:
    several = scores.attrs["members"] > 1
    if view.surface:
        field = view.case(row, {}, view.surface)
        caption = "Members beside the truth, in the case with the median energy score."
        yield _figure(caption, drawing.members, view, field, 5, wide=len(view.surface) == 2)
        if several:
            yield _figure("Where the members disagree.", drawing.spread, view, field)
        high = _round_high_value(field.members[0])
        caption = "The probability of a value near the top tenth of this field."
        yield _figure(caption, drawing.exceedance, view, field, high, False)
    if several:
        caption = "Coverage cell by cell. Below the diagonal, the ensemble is overconfident."
        yield _figure(caption, drawing.coverage, scores, view.name)
    caption = "Ranks of the truth. A U is too narrow, a dome too wide, a slope biased."
    yield _figure(caption, drawing.rank_histogram, scores, view.name)
    if drawing.has_spectrum(view):
        caption = "Spectra. Members below the truth on the right are too smooth; above, too noisy."
        yield _figure(caption, drawing.spectra, view, {})
    if view.surface or view.pairs.rows.size > 1:
        line = view.typical_line(row)
        yield _figure("The ensemble along one line.", drawing.band, view, line)


def _round_high_value(values: np.ndarray) -> float:
    """About the 90th percentile, with no more digits than the field's variation needs."""
    values = values[~np.isnan(values)].astype(np.float64)
    if not values.size or not values.std():
        return float(values.max(initial=0))
    return round(float(np.quantile(values, 0.9)), -int(np.floor(np.log10(values.std() / 2))))


def _figure(caption: str, draw: Callable[..., None], *args: Any, wide: bool = False) -> str:
    figure, png = canvas.blank_figure(), io.BytesIO()
    draw(figure, *args)
    figure.savefig(png, format="png", dpi=110, metadata={"Software": None})
    source, caption = base64.b64encode(png.getvalue()).decode(), escape(caption)
    return (
        f'<figure class="{"wide" if wide else "half"}">'
        f'<img alt="{caption}" src="data:image/png;base64,{source}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )
