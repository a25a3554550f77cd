"""The tables of the README and of the page of results."""

from collections.abc import Callable

from experiments.manual.cells import Table, by_set, columns, figure, named, ratio, row_with, rows_of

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


def selection(method: str, metric: str = "force_rmse", limit: str = "atoms") -> dict[str, str]:
    return row_with("selection/ratios", limit=limit, method=method, metric=metric)


def headline() -> Table:
    lines = {
        "The default, on the four untuned sets": ("auto", "held_out"),
        "The best other selector (LCMD), on those": ("LCMD", "held_out"),
        "Random with four times the atoms, on those": (MORE_RANDOM, "held_out"),
        "The default, on nine DFT sets": ("auto", "real"),
        "LCMD, on those": ("LCMD", "real"),
    }
    body = [
        [words, *(ratio(selection(method, metric)[sets]) for metric in ERRORS.values())]
        for words, (method, sets) in lines.items()
    ]
    return [["Error over random's", *ERRORS], *body]


def relabelled(teacher: str, method: str, times: str) -> dict[str, str]:
    arm = {"teacher": teacher, "method": method, "times": times}
    return row_with("relabelling/ratios", metric="force_rmse", **arm)


def selection_sets() -> Table:
    methods = {"`auto`": "auto", "0.2's": "auto of 0.2", "`dpp` for forces": "dpp for forces"}
    methods |= {"`dpp`": "dpp", "LCMD": "LCMD", "Random, 4 × atoms": MORE_RANDOM}
    rows = {heading: selection(method) for heading, method in methods.items()}
    return by_set(rows | {"`auto` by count": selection("auto", limit="count")})


def selection_errors() -> Table:
    table: Table = [["Method", *ERRORS, "Force RMSE by count", "Atoms by count"]]
    by_count = ("auto", "auto of 0.2", "LCMD")
    for method in (*by_count, "dpp for forces", "dpp", "QUESTS", "DIRECT"):
        rows = [selection(method, metric) for metric in ERRORS.values()]
        if method in by_count:
            rows += [selection(method, metric, "count") for metric in ("force_rmse", "atoms")]
        table.append([method, *(ratio(row["real"]) for row in rows), "", ""][: len(table[0])])
    return table


def ablation() -> Table:
    errors = {heading: metric for heading, metric in ERRORS.items() if metric != "force_p99"}
    table: Table = [["0.2's `auto`, with", *errors]]
    for variant in dict.fromkeys(row["variant"] for row in rows_of("ablation/ratios")):
        rows = [row_with("ablation/ratios", variant=variant, metric=m) for m in errors.values()]
        table.append([variant, *(f"{ratio(row['all'])} ± {ratio(row['error'])}" for row in rows)])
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
        "Random × 6": ("none", "random", "6"),
    }
    return by_set({heading: relabelled(*arm) for heading, arm in arms.items()})


def forecast() -> Table:
    headings = {
        "Forecast gain": "forecast_gain",
        "True gain": "true_gain",
        "Error, forecast over true": "error_over_true",
        "Atoms needed, forecast over true": "atoms_over_true",
        "Size of forces, CHGNet over DFT": "force_scale",
    }
    return columns("forecast/results", {"Set": "data"} | headings, headings.values())


def networks() -> Table:
    start = {"Model": "model", "Set": "data", "Random's force RMSE": "random_force_rmse"}
    return columns("networks/ratios", start | ERRORS, ERRORS.values())


def speed() -> Table:
    """Without the work that is timed on one core."""
    on_one_core = {row["case"] for row in rows_of("benchmark/one_core")}
    table = named("benchmark/cpu", **TIMES, mb="MB", peer_mb="Its MB")()
    return [row for row in table if row[0] not in on_one_core]


def trajectories() -> Table:
    """The longer of each file's two lengths, beside the memory of the shorter."""
    rows = [row for row in rows_of("trajectories/results") if row["job"] != "read with ASE"]
    keys = ("job", "file", "frames", "cpu_seconds", "peak_mb")
    body = [
        [*(figure(long[key]) for key in keys), figure(short["peak_mb"])]
        for short, long in zip(rows[::2], rows[1::2], strict=True)
    ]
    return [["Work", "File", "Frames", "Seconds", "MB", "MB for a tenth"], *body]


def large_frames() -> Table:
    rows = rows_of("benchmark/large_frames")
    rows.sort(key=lambda row: (row["model"], int(row["atoms"])))
    body = [
        [f"`{r['model']}`", *(figure(r[k]) for k in ("atoms", "peak_gb", "cpu_s"))] for r in rows
    ]
    return [["Model", "Atoms", "Peak memory in GB", "Seconds"], *body]


TABLES: dict[str, Callable[[], Table]] = {
    "headline": headline,
    "selection_sets": selection_sets,
    "selection_errors": selection_errors,
    "ablation": ablation,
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
    ),
    "large_frames": large_frames,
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
    "ranks": named(
        "benchmark/ranks",
        job="Work",
        one_rank_seconds="Seconds on one rank",
        two_ranks_seconds="On two",
        share="Share",
    ),
    "trajectories": trajectories,
}
