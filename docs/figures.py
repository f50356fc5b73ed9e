"""Draw the pictures of the tutorials, the method and the architecture into docs/images.

    python -m docs.figures [PAGE ...]

A tutorial's pictures are those that its own examples save.
"""

import contextlib
import re
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
PAGES = ("stations", "grids", "method", "architecture", "demo")
_BLOCK = re.compile(r"(<!-- not run -->\s*)?^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def examples(page: Path) -> list[str]:
    blocks = _BLOCK.findall(page.read_text(encoding="utf-8"))
    return [code for skipped, code in blocks if not skipped]


def draw(name: str) -> None:
    """Into the working folder."""
    if name == "demo":
        from xcpd._front.demo import run_demo

        run_demo(Path())
    elif name in ("method", "architecture"):
        from docs import diagrams

        getattr(diagrams, name)().savefig(f"{name}.png", dpi=100)
    else:
        exec("\n".join(examples(DOCS / f"{name}.md")), {})


if __name__ == "__main__":
    import matplotlib
    from PIL import Image

    matplotlib.use("agg")
    for name in sys.argv[1:] or PAGES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            draw(name)
            for path in Path().glob("*.png"):
                small = Image.open(path).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
                small.save(DOCS / "images" / path.name, optimize=True)
