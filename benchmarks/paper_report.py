"""The tables and plots of paper.py."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from matplotlib.figure import Figure

SNRS_DB = (5, 10, 15, 20, 25, 30)
VIEW_SNRS_DB = {5: "-", 10: "--", 15: ":"}  # With the line of each.
GROSS_VERTEX, GROSS_DEG = 0.05, 5.0  # A trial past either has failed.
METHODS = {"paper": "Paper's method, as built here", "default": "Default method", "peer": "ASPIRE"}
COLOURS = {"paper": "#D55E00", "default": "#0072B2", "peer": "#009E73"}
LABELS = {"vertex": "median E_vertex", "direction": "median E_direction"}


@dataclass(frozen=True)
class Case:
    n_vertices: int
    n_views: int
    snr_db: int | None

    def __str__(self):
        noise = "noiseless" if self.snr_db is None else f"{self.snr_db} dB"
        return f"K={self.n_vertices}, J={self.n_views}, {noise}"


@dataclass(frozen=True)
class Trial:
    """One method on one scene; `bound` is the scene's E_vertex at the Cramér–Rao bound."""

    case: Case
    method: str
    vertex: float
    direction: float
    degrees: float
    reliable: bool
    bound: float

    @property
    def failed(self):
        return self.vertex > GROSS_VERTEX or self.degrees > GROSS_DEG


# (E_vertex, E_direction) of each single example that the paper prints.
PRINTED = {
    Case(10, 3, None): (8.1e-3, 5.61e-3),
    Case(4, 6, 30): (0.018, 0.012),
    Case(4, 6, 5): (0.076, 0.102),
    Case(5, 6, 5): (0.392, 0.235),
    Case(5, 20, 5): (0.187, 0.116),
    Case(6, 300, -2): (0.196, 0.137),
}


def write_report(trials, scatters, folder):
    """Save the plots and tables, and return the tables."""
    by_noise = [t for t in trials if t.case.n_views == 6]
    by_views = [t for t in trials if t.case.snr_db in VIEW_SNRS_DB and t.case.n_vertices > 4]
    plot_noise(by_noise).savefig(folder / "noise.png")
    plot_views(by_views).savefig(folder / "views.png")
    plot_scatter(scatters).savefig(folder / "bound.png")
    others = sorted({t.case for t in trials} - set(PRINTED), key=lambda c: tuple(vars(c).values()))
    tables = [
        case_table(trials, PRINTED),
        case_table(trials, others),
        verdict_table(trials),
        bound_table(by_noise, scatters),
    ]
    (folder / "tables.md").write_text("\n".join(tables), encoding="utf-8")
    return "\n".join(tables)


def table(header, rows):
    return "".join(
        f"| {' | '.join(map(str, row))} |\n" for row in [header, ["---"] * len(header), *rows]
    )


def median(trials, field):
    return np.median([getattr(trial, field) for trial in trials])


def case_table(trials, cases):
    """Cells are median E_vertex / median E_direction (failures)."""
    rows, printed = [], cases is PRINTED
    for case in cases:
        groups = [[t for t in trials if (t.case, t.method) == (case, name)] for name in METHODS]
        if groups[0]:
            example = ["{:g} / {:g}".format(*PRINTED[case])] if printed else []
            rows.append([case, len(groups[0]), *example, *map(summary, groups)])
    return table(["Case", "Trials", *["Printed in the paper"] * printed, *METHODS.values()], rows)


def summary(trials):
    if not trials:
        return "not run"
    vertex = "–" if trials[0].method == "peer" else f"{median(trials, 'vertex'):.2g}"
    failures = np.mean([trial.failed for trial in trials])
    return f"{vertex} / {median(trials, 'direction'):.2g} ({failures:.0%})"


def verdict_table(trials):
    rows = []
    for name in ("paper", "default"):
        failed, reliable = np.array([(t.failed, t.reliable) for t in trials if t.method == name]).T
        counts = (failed, failed & reliable, ~failed & ~reliable)
        rows.append([METHODS[name], len(failed), *(each.sum() for each in counts)])
    return table(["Method", "Trials", "Failed", "Failed but reliable", "Right but doubted"], rows)


def bound_table(trials, scatters):
    rows = []
    for snr_db, (*offsets, bound) in scatters.items():
        fits = [t for t in trials if t.method == "default" and t.case.snr_db == snr_db]
        ratios = np.array([t.vertex / t.bound for t in fits])
        rms = np.sqrt(np.mean(np.square(offsets), axis=1))
        rows.append(
            [f"{snr_db} dB", f"{bound:.3f}", *(f"{each:.3f}" for each in rms), len(fits)]
            + [f"{each(ratios):.2f}" for each in (np.median, np.mean)]
        )
    header = ["SNR", "One vertex: bound (px)", "Section IV: rms", "Outlines: rms", "Joint fits"]
    return table([*header, "E_vertex over bound: median", "mean"], rows)


def plot_noise(trials):
    counts = sorted({t.case.n_vertices for t in trials})
    figure = Figure((3.4 * len(counts), 5.6), layout="constrained")
    grid = figure.subplots(2, len(counts), sharex=True, sharey="row")
    for column, count in zip(grid.T, counts, strict=True):
        own = [t for t in trials if t.case.n_vertices == count]
        for axes, field in zip(column, LABELS, strict=True):
            for name in METHODS:
                if name != "peer" or (field == "direction" and any(t.method == name for t in own)):
                    style = {"color": COLOURS[name], "marker": "o", "label": METHODS[name]}
                    axes.plot(*curve(own, name, "snr_db", field), markersize=4, **style)
            axes.set(yscale="log")
            axes.grid(alpha=0.3)
        column[0].plot(*curve(own, "default", "snr_db", "bound"), "k--", label="Cramér–Rao bound")
        column[0].set(title=f"K = {count}")
        column[1].set(xlabel="SNR (dB), J = 6")
    for axes, text in zip(grid[:, 0], LABELS.values(), strict=True):
        axes.set(ylabel=text)
    lines = {line.get_label(): line for axes in grid[:, 0] for line in axes.lines}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=4, fontsize=8)
    return figure


def plot_views(trials):
    figure = Figure((7.2, 5.6), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True, sharey="row")
    for column, count in zip(grid.T, (5, 6), strict=True):
        for axes, field in zip(column, LABELS, strict=True):
            for name, (snr_db, line) in product(("paper", "default"), VIEW_SNRS_DB.items()):
                own = [t for t in trials if (t.case.n_vertices, t.case.snr_db) == (count, snr_db)]
                style = {"color": COLOURS[name], "label": f"{METHODS[name]}, {snr_db} dB"}
                axes.loglog(*curve(own, name, "n_views", field), f"o{line}", markersize=3, **style)
            axes.set(ylabel=LABELS[field])
            axes.grid(alpha=0.3)
            axes.label_outer()
        column[0].set(title=f"K = {count}")
        column[1].set(xlabel="views J")
    figure.legend(handles=grid[0, 0].lines, loc="outside lower center", ncols=2, fontsize=8)
    return figure


def curve(trials, method, variable, field):
    groups = {}
    for trial in trials:
        if trial.method == method:
            groups.setdefault(getattr(trial.case, variable), []).append(trial)
    return sorted(groups), [median(groups[value], field) for value in sorted(groups)]


def plot_scatter(scatters):
    figure = Figure((8, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    snrs, (offsets, fitted, bounds) = list(scatters), zip(*scatters.values(), strict=True)
    rms = np.sqrt(np.mean(np.square(offsets), axis=1))
    left.semilogy(snrs, rms, "o-", color=COLOURS["paper"], label="Section IV, one view")
    rms = np.sqrt(np.mean(np.square(fitted), axis=1))
    left.semilogy(snrs, rms, "o-", color=COLOURS["default"], label="Outlines, one view")
    left.semilogy(snrs, bounds, "k--", label="Cramér–Rao bound")
    left.set(xlabel="SNR (dB)", ylabel="rms error of the vertex's y (px)")
    left.legend()
    right.plot(snrs, offsets, ".", color=COLOURS["paper"], alpha=0.3)
    right.plot(snrs, np.outer(bounds, [2, -2]), "k--")
    right.set(xlabel="SNR (dB)", ylabel="error (px); dashed: twice the bound")
    return figure
