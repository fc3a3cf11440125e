"""The tables and plots of paper.py."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

SNRS_DB = (5, 10, 15, 20, 25, 30)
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
    by_views = [t for t in trials if t.case.snr_db == 5 and t.case.n_vertices > 4]
    plot_sweep(by_noise, "snr_db", "SNR (dB), J = 6").savefig(folder / "noise.png")
    plot_sweep(by_views, "n_views", "views J, at 5 dB").savefig(folder / "views.png")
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
    for snr_db, (offsets, bound) in scatters.items():
        fits = [t for t in trials if t.method == "default" and t.case.snr_db == snr_db]
        ratios = np.array([t.vertex / t.bound for t in fits])
        rms = np.sqrt(np.mean(offsets**2))
        rows.append(
            [f"{snr_db} dB", f"{bound:.3f}", f"{rms:.3f}", len(fits)]
            + [f"{each(ratios):.2f}" for each in (np.median, np.mean)]
        )
    header = ["SNR", "One vertex: bound (px)", "Section IV: rms (px)", "Joint fits"]
    return table([*header, "E_vertex over bound: median", "mean"], rows)


def plot_sweep(trials, variable, label):
    counts = sorted({t.case.n_vertices for t in trials})
    figure = Figure((3.4 * len(counts), 5.6), layout="constrained")
    grid = figure.subplots(2, len(counts), sharex=True, sharey="row")
    for column, count in zip(grid.T, counts, strict=True):
        own = [t for t in trials if t.case.n_vertices == count]
        for axes, field in zip(column, LABELS, strict=True):
            for name in METHODS:
                if name != "peer" or field == "direction":
                    style = {"color": COLOURS[name], "marker": "o", "label": METHODS[name]}
                    axes.plot(*curve(own, name, variable, field), markersize=4, **style)
            axes.set(yscale="log")
            axes.grid(alpha=0.3)
        column[0].plot(*curve(own, "default", variable, "bound"), "k--", label="Cramér–Rao bound")
        column[0].set(title=f"K = {count}")
        column[1].set(xlabel=label)
    for axes, text in zip(grid[:, 0], LABELS.values(), strict=True):
        axes.set(ylabel=text)
    lines = {line.get_label(): line for axes in grid[:, 0] for line in axes.lines}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=4, fontsize=8)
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
    snrs, (offsets, bounds) = list(scatters), zip(*scatters.values(), strict=True)
    rms = np.sqrt(np.mean(np.square(offsets), axis=1))
    left.semilogy(snrs, rms, "o-", color=COLOURS["paper"], label="Section IV, one view")
    left.semilogy(snrs, bounds, "k--", label="Cramér–Rao bound")
    left.set(xlabel="SNR (dB)", ylabel="rms error of the vertex's y (px)")
    left.legend()
    right.plot(snrs, offsets, ".", color=COLOURS["paper"], alpha=0.3)
    right.plot(snrs, np.outer(bounds, [2, -2]), "k--")
    right.set(xlabel="SNR (dB)", ylabel="error (px); dashed: twice the bound")
    return figure
