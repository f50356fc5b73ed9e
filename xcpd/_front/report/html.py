"""The pieces of a page. Each escapes the text that it is given."""

from __future__ import annotations

import base64
import io
import os
import uuid
from collections.abc import Callable, Iterable, Mapping
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from xcpd._front.plot import canvas
from xcpd._version import __version__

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
.verdict { border-left: 4px solid #8a8a8a; background: #f5f6f8;
  padding: .6rem 1rem; margin: .8rem 0 }
.verdict strong { display: block; font-size: 1.2rem }
.good { border-color: #2a6fb0; background: #edf4fb }
.bad { border-color: #d1600a; background: #fff4e0 }
footer { margin-top: 2rem }
"""


def save(title: str, parts: Iterable[str], path: str | os.PathLike[str], overwrite: bool) -> None:
    """The file appears only when complete. The command line has checked the place beforehand."""
    lines = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head><body>",
        element("h1", title),
        *parts,
        f"<footer>Written by xcpd {__version__}.</footer></body></html>\n",
    ]
    path = Path(path).expanduser()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".xcpd-{uuid.uuid4().hex}.html")
    try:
        with draft.open("x", encoding="utf-8", errors="replace") as file:
            file.write("\n".join(lines))
            file.flush()
            os.fsync(file.fileno())
        # Another program may have taken the name during the work.
        if os.path.lexists(path) and not overwrite:
            raise FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True.")
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def element(tag: str, text: str, kind: str = "") -> str:
    return f"<{tag}{f' class={kind}' if kind else ''}>{escape(text)}</{tag}>"


def verdict(kind: str, answer: str, evidence: str) -> str:
    """`kind` is good, bad or unsure."""
    return f'<p class="verdict {kind}">{element("strong", answer)} {escape(evidence)}</p>'


def table(rows: Iterable[Iterable[Any]], header: Iterable[str] = (), kind: str = "facts") -> str:
    head = "".join(f"<th>{escape(cell)}</th>" for cell in header)
    lines = [f"<tr>{head}</tr>"] if head else []
    for row in rows:
        name, *cells = (escape(str(cell)) for cell in row)
        lines.append(f"<tr><th>{name}</th>{''.join(f'<td>{c}</td>' for c in cells)}</tr>")
    return f'<div class="scroll"><table class="{kind}">{"".join(lines)}</table></div>'


def attributes(owner: str, attrs: Mapping[Any, Any]) -> str:
    if not attrs:
        return ""
    return f"<details><summary>Attributes of {owner}</summary>{table(attrs.items())}</details>"


def number(value: Any) -> str:
    return "–" if np.isnan(value) else f"{float(value):.4g}"


def figures(items: Iterable[str]) -> str:
    return f'<div class="figures">{"".join(items)}</div>'


def figure(caption: str, draw: Callable[..., None], *args: Any, wide: bool = False) -> str:
    sheet, png = canvas.blank_sheet(), io.BytesIO()
    draw(sheet, *args)
    sheet.figure.savefig(png, format="png", dpi=110, metadata={"Software": None})
    source, caption = base64.b64encode(png.getvalue()).decode(), escape(caption)
    return (
        f'<figure class="{"wide" if wide else "half"}">'
        f'<img alt="{caption}" src="data:image/png;base64,{source}">'
        f"<figcaption>{caption}</figcaption></figure>"
    )
