"""Rewrite the manual's tables from the experiments' own. A test checks that they agree.

Each table in the manual follows a line such as ``<!-- table: ace -->``.
"""

import csv
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

HERE = Path(__file__).resolve().parent
PAGES = [HERE.parent / "README.md", *sorted((HERE.parent / "docs").glob("*.md"))]
MARKED_TABLE = re.compile(r"(?m)^(<!-- table: (\w+) -->\n)(?:\|.*\n)*")
SET_NAMES = {
    "wbe": "W-Be",
    "nbmotaw": "Nb-Mo-Ta-W",
    "hfo": "Hf-O",
    "acac": "acac",
    "ch4_combustion": "CH₄ combustion",
    "oc20_relaxations": "OC20",
    "ta": "Ta",
    "si": "Si",
    "co2_ni100": "CO₂ on Ni",
    "held_out": "**the two held out**",
    "all": "**all**",
}
MORE_RANDOM = "random, 4 times the atoms"
ERRORS = {
    "Force RMSE": "force_rmse",
    "Force MAE": "force_mae",
    "Its 99th percentile": "force_p99",
    "Energy RMSE": "energy_rmse",
}
TIMES = {
    "case": "Work",
    "seconds": "Seconds",
    "peer": "Peer",
    "peer_seconds": "Its seconds",
    "speed_ratio": "Times as fast",
}
Table = list[Sequence[str]]


def rows_of(name: str) -> list[dict[str, str]]:
    return list(csv.DictReader((HERE / f"{name}.csv").read_text().splitlines()))


def row_with(name: str, **values: str) -> dict[str, str]:
    return next(row for row in rows_of(name) if values.items() <= row.items())


def ratio(text: str) -> str:
    return f"{float(text):.2f}"


def figure(text: str) -> str:
    """A number to three digits. Other text stays as it is."""
    try:
        return f"{float(f'{float(text):.3g}') if '.' in text else int(text):,.10g}"
    except ValueError:
        return SET_NAMES.get(text, text.lstrip("'"))


def columns(name: str, headings: dict[str, str], ratios: Iterable[str] = ()) -> Table:
    """Some columns of a table, under new headings."""
    keys = headings.values()
    body = [[(ratio if k in ratios else figure)(row[k]) for k in keys] for row in rows_of(name)]
    return [list(headings), *body]


def by_set(rows: dict[str, dict[str, str]]) -> Table:
    """A column for each of these rows of ratios, which have a figure for each data set."""
    sets = [name for name in SET_NAMES if all(name in row for row in rows.values())]
    return [["Set", *rows], *([SET_NAMES[s], *(ratio(r[s]) for r in rows.values())] for s in sets)]


def selection(method: str, metric: str = "force_rmse", limit: str = "atoms") -> dict[str, str]:
    return row_with("selection/ratios", limit=limit, method=method, metric=metric)


def headline() -> Table:
    lines = {
        "The default, on nine data sets": ("auto", "all"),
        "The same, on the two that were kept out of tuning": ("auto", "held_out"),
        "The best other selector (LCMD), on the nine": ("LCMD", "all"),
        "The same, on the two": ("LCMD", "held_out"),
        "Random choice with four times the atoms, on the nine": (MORE_RANDOM, "all"),
    }
    body = [
        [words, *(ratio(selection(method, metric)[sets]) for metric in ERRORS.values())]
        for words, (method, sets) in lines.items()
    ]
    return [["Error over random's", *ERRORS], *body]


def selection_sets() -> Table:
    methods = {"`auto`": "auto", "For energies": "auto for energies", "`dpp`": "dpp"}
    methods |= {name: name for name in ("LCMD", "QUESTS", "DIRECT")}
    rows = {heading: selection(method) for heading, method in methods.items()}
    rows["Random, 4 × atoms"] = selection(MORE_RANDOM)
    return by_set(rows | {"`auto` by count": selection("auto", limit="count")})


def selection_errors() -> Table:
    table: Table = [["Method", *ERRORS, "Force RMSE by count", "Atoms by count"]]
    for method in (
        "auto",
        "auto with weights",
        "auto for energies",
        "dpp",
        "LCMD",
        "QUESTS",
        "DIRECT",
    ):
        rows = [selection(method, metric) for metric in ERRORS.values()]
        if method != "auto with weights":
            rows += [selection(method, metric, "count") for metric in ("force_rmse", "atoms")]
        table.append([method, *(ratio(row["all"]) for row in rows), "", ""][: len(table[0])])
    return table


def teacher_selection() -> Table:
    methods = {
        "The default": "auto",
        "`--teacher chgnet`": "auto with CHGNet as teacher",
        "`--descriptor chgnet`": "auto on CHGNet's features",
    }
    keys = {"limit": "atoms", "metric": "force_rmse"}
    return by_set({h: row_with("selection/teachers", method=m, **keys) for h, m in methods.items()})


def relabelling() -> Table:
    arms = {
        "Selected": ("none", "auto", "1"),
        "Selected, CHGNet": ("chgnet", "auto", "1"),
        "Random, CHGNet": ("chgnet", "random", "1"),
        "Selected, SevenNet": ("sevennet", "auto", "1"),
        "Random × 6": ("none", "random", "6"),
        "Random × 20": ("none", "random", "20"),
    }
    name = "relabelling/ratios"
    return by_set(
        {
            heading: row_with(
                name, metric="force_rmse", teacher=teacher, method=method, times=times
            )
            for heading, (teacher, method, times) in arms.items()
        }
    )


def forecast() -> Table:
    headings = {
        "Forecast gain": "forecast_gain",
        "True gain": "true_gain",
        "Forecast error over the true one": "error_over_true",
        "Forecast atoms over the true ones": "atoms_over_true",
    }
    return columns("forecast/results", {"Set": "data"} | headings, headings.values())


def networks() -> Table:
    start = {"Model": "model", "Set": "data", "Random's force RMSE": "random_force_rmse"}
    return columns("networks/ratios", start | ERRORS, ERRORS.values())


def named(name: str, **headings: str) -> Callable[[], Table]:
    return lambda: columns(name, {heading: key for key, heading in headings.items()})


def speed() -> Table:
    """Without the work that is timed on one core."""
    on_one_core = {row["case"] for row in rows_of("benchmark/one_core")}
    table = named("benchmark/cpu", **TIMES, mb="MB", peer_mb="Its MB")()
    return [row for row in table if row[0] not in on_one_core]


TABLES: dict[str, Callable[[], Table]] = {
    "headline": headline,
    "selection_sets": selection_sets,
    "selection_errors": selection_errors,
    "networks": networks,
    "teacher_selection": teacher_selection,
    "relabelling": relabelling,
    "forecast": forecast,
    "ace": named(
        "ace/results",
        data="Set",
        frames="Training frames",
        force_rmse="Force RMSE",
        force_mae="Force MAE",
        energy_rmse="Energy RMSE",
        minutes="Minutes",
        gigabytes="GB",
    ),
    "wbe": named("selectors/wbe", subset="Subset", rmse="RMSE", mae="MAE", p99="99th percentile"),
    "rough": named(
        "selectors/rough",
        method="Method",
        frames="Frames",
        from_rough="From the rough sets",
        absurd="Absurd",
    ),
    "hfo": named(
        "selectors/hfo",
        split="Split",
        method="Method",
        **{k: f"{k} frames" for k in ("25", "50", "100", "200")},
    ),
    "potentials": named(
        "potentials/results",
        data="Set",
        config="Config",
        energy_rmse="Energy RMSE",
        energy_mae="Energy MAE",
        force_rmse="Force RMSE",
        nve_total_range="NVE",
    ),
    "learning": named(
        "learning/results",
        method="Method",
        energy_rmse="Energy RMSE",
        force_rmse="Force RMSE",
        force_rmse_min="Its lowest",
        force_rmse_max="Its highest",
    ),
    "speed": speed,
    "one_core": named("benchmark/one_core", **TIMES, ours="Our quality", peers="Its quality"),
    "scale": named("benchmark/scale", job="Work", seconds="Seconds", peak_mb="MB"),
    "trajectories": named(
        "trajectories/results",
        job="Work",
        file="File",
        frames="Frames",
        cpu_seconds="Seconds",
        peak_mb="MB",
    ),
}


def rewritten(text: str) -> str:
    def table(mark: re.Match[str]) -> str:
        heading, *body = TABLES[mark[2]]()
        lines = [f"| {' | '.join(row)} |\n" for row in (heading, *body)]
        return "".join([mark[1], lines[0], "|---" * len(heading) + "|\n", *lines[1:]])

    return MARKED_TABLE.sub(table, text)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(rewritten(page.read_text()))
