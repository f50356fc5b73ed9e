"""The manual's two diagrams. They illustrate, and do not call xcpd."""

import numpy as np
from matplotlib.figure import Figure

INK, GREY, BLUE, ORANGE = "#222222", "#9a9a9a", "#2a6fb0", "#d1600a"


def method() -> Figure:
    """Rain at two gauges, so that a field is a point in the plane."""
    location, scale = np.array([0.7, 1.6]), np.array([0.8, 0.6])

    def rain(latent: np.ndarray) -> np.ndarray:
        return np.maximum(location + scale * latent, 0) ** 2

    rng = np.random.default_rng(0)
    past = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 199)
    sizes, levels = np.linalg.norm(past, axis=1), [0.3, 0.6, 0.9]
    radii = np.quantile(sizes, levels)
    angle = np.linspace(0, 2 * np.pi, 300)
    circles = radii[:, None, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    picks = rng.choice(np.flatnonzero(sizes > 0.3), 9, replace=False)
    members = past[picks] * (np.tile(radii, 3) / sizes[picks])[:, None]

    figure = Figure(figsize=(11, 3.1), layout="constrained")
    margins, sets, flow, back = figure.subplots(1, 4)
    line = np.linspace(-2.6, 2.6, 200)
    for name, values, colour in zip("AB", rain(line[:, None]).T, (BLUE, INK), strict=True):
        margins.plot(line, values, color=colour, label=f"gauge {name}")
    margins.annotate("dry", (-1.7, 0), (-2.0, 2), color=BLUE, arrowprops={"arrowstyle": "-"})
    margins.set(xlabel="latent value", ylabel="rain (mm)")
    margins.legend(frameon=False)

    sets.plot(*past.T, ".", color=GREY, ms=3)
    for level, radius, circle in zip(levels, radii, circles, strict=True):
        for ax, curve in [(sets, circle), (flow, circle), (back, rain(circle))]:
            ax.plot(*curve.T, color=BLUE, lw=1)
        where = {"ha": "center", "va": "center", "bbox": {"fc": "white", "lw": 0, "pad": 1}}
        sets.text(0.5 * radius, -0.87 * radius, f"{level:.0%}", color=BLUE, size=8, **where)
    for start, end in zip(past[picks], members, strict=True):
        flow.annotate("", end, start, arrowprops={"arrowstyle": "->", "color": INK, "lw": 0.9})
    flow.plot(*past[picks].T, "o", color=GREY, ms=4, label="past error")
    flow.plot(*members.T, "o", color=ORANGE, ms=5, label="member")
    flow.legend(frameon=False, ncols=2, loc="lower center", columnspacing=0.5, handletextpad=0)
    back.plot(*rain(members).T, "o", color=ORANGE, ms=5)
    back.set(xlabel="rain at A (mm)", ylabel="rain at B (mm)")
    for ax in (sets, flow):
        ax.set(xlabel="latent value at A", ylabel="at B", xlim=(-3.2, 3.2), ylim=(-3.2, 3.2))

    titles = ["Margins", "Level sets of past errors", "Members flow onto them", "Back to values"]
    for number, (ax, title) in enumerate(zip(figure.axes, titles, strict=True), 1):
        ax.set_title(f"{number}. {title}", loc="left", size=11)
        ax.set_box_aspect(1)
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def architecture() -> Figure:
    rows = {
        "calibrate": [
            ("_labels", "Layout", "archives become\nflat fields"),
            ("_model", "Pairs, CaseTable", "screened, grouped\nand folded"),
            ("_model/margins", "Margins", "fitted; held-out\nlatent errors"),
            ("_model", "Model", "scores, thresholds\nand a bank of errors"),
            ("_stores", "Calibration store", "arrays and JSON"),
        ],
        "sample": [
            ("_labels", "Layout", "a new prediction\nbecomes flat fields"),
            ("_model/sampler", "Sampler", "each member's base\nand level"),
            ("_numerics/flow", "flow_members", "latent fields move\nonto level sets"),
            ("_model/margins", "Maps", "latent fields\nbecome values"),
            ("_stores", "Ensemble store", "in the truth's form,\nblock by block"),
        ],
    }
    figure = Figure(figsize=(10, 3))
    ax = figure.add_axes((0, 0, 1, 1), xlim=(-0.95, 4.5), ylim=(-0.45, 1.45))
    ax.axis("off")
    arrow = {"arrowstyle": "->", "color": INK}
    for y, (verb, steps) in zip((1, 0), rows.items(), strict=True):
        ax.text(-0.9, y, verb, va="center", weight="bold")
        for x, (package, name, job) in enumerate(steps):
            ax.fill_between([x - 0.43, x + 0.43], y - 0.34, y + 0.34, fc="#eaf1f8", ec=BLUE)
            ax.text(x, y + 0.22, package, ha="center", size=8, family="monospace", color=BLUE)
            ax.text(x, y + 0.05, name, ha="center", weight="bold")
            ax.text(x, y - 0.03, job, ha="center", va="top", size=9)
            if x:
                ax.annotate("", (x - 0.43, y), (x - 0.57, y), arrowprops=arrow)
    ax.plot([3, 3, 1], [0.66, 0.52, 0.52], color=INK, lw=1)
    ax.annotate("", (1, 0.34), (1, 0.52), arrowprops=arrow | {"shrinkA": 0})
    return figure
