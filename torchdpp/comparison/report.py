"""The tables and the page that a comparison leaves."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from torchdpp.comparison import figures
from torchdpp.comparison.answer import Ranking, answer, curve, median_of, rounded
from torchdpp.comparison.trials import Results
from torchdpp.reports.coverage import SHOWN_GROUPS, add_rates
from torchdpp.reports.explorer import map_places
from torchdpp.reports.frames import GROUP
from torchdpp.reports.page import Page, csv_text
from torchdpp.reports.style import house_style
from torchdpp.storage.whole_files import write_text
from torchdpp.words import counted

COLUMNS = {
    "frames": "Frames",
    "atoms": "Atoms",
    "energy_rmse": "Energy RMSE (meV/atom)",
    "force_rmse": "Force RMSE (meV/Å)",
    "force_mae": "Force MAE",
    "force_p99": "Its 99th percentile",
}
WORDS = GROUP | {
    "Curation": "Choosing the frames to label by a method, and not at random.",
    "Trial": "One selection with its own seed, and a model trained on it.",
    "Validation frames": "A share of each group that is held out, to measure the errors on.",
    "Candidates": "The other frames of the pool, from which every method chooses.",
    "RMSE and MAE": "The root mean square error and the mean absolute error. Lower is better.",
    "99th percentile": "The error that only one value in a hundred exceeds.",
    "90% interval": (
        "Where the number falls in nine of ten resamplings of the trials. It does not allow for "
        "another choice of the validation frames."
    ),
    "Descriptors": "Numbers that describe the atoms' surroundings, here those of the ACE basis.",
    "Ridge": "The penalty on large coefficients in a linear fit.",
}


def write_report(folder: Path, found: Results, target: float | None = None) -> str:
    """Write every file, and return the answer."""
    sentences = answer(found, target)
    write_tables(folder, found)
    title = (
        "Forecast: will curation pay here?"
        if found.is_forecast
        else "Does curation pay on these data?"
    )
    headline, *evidence = sentences.split("\n")
    page, frames = Page(title, headline, folder / "figures"), found.frames
    test = frames.held_out[1] if len(frames.held_out) > 1 else None
    page.inputs({"Pool": frames.candidates, "Given frames": frames.given, "Test frames": test})
    page.bullets(evidence)
    with house_style():
        _add_catching_up(page, Ranking.of(found))
        _add_curves(page, found)
        groups = [row for size in found.details for row in _add_details(page, found, size)]
        first, at = found.at(found.details[0]), f"{found.details[0]:,.10g} {found.unit}"
        page.heading("Map and time")
        chosen = {method: np.array(trials[0]["chosen"]) for method, trials in first.items()}
        caption = (
            "The pool (grey) on the two leading axes of its standardised descriptors, "
            f"and one selection of {at}."
        )
        page.figure("map", figures.pool_map(map_places(found.features), chosen), caption)
        seconds = {
            m: (trials[0]["setup_seconds"], float(np.median([t["seconds"] for t in trials])))
            for m, trials in first.items()
        }
        page.figure("time", figures.timings(seconds), f"Median time to select {at}.")
    page.heading("Settings")
    page.table(("Setting", "Value"), _settings(found))
    page.glossary(WORDS)
    write_text(
        folder / "groups.csv",
        csv_text(("size", "group", "frames", "method", "rate", "exact_rate"), groups),
    )
    write_text(folder / "report.html", page.html())
    return sentences


def _add_catching_up(page: Page, ranking: Ranking) -> None:
    if ranking.best != "random":
        caption = (
            "What the answer rests on. Random sampling is followed up to the whole pool, to see "
            "where it catches up. Faint dots are single trials, and lines join their medians. "
            "Between two sizes that were run, the error is read off the line."
        )
        page.figure("answer", figures.catching_up(ranking), caption)


def _add_curves(page: Page, found: Results) -> None:
    measured, trials = found.whole["errors"], 1 + max(trial["trial"] for trial in found.trials)
    views = [
        ("", "", "accuracy", "on the validation frames"),
        ("test_", "", "transfer", "on the test frames"),
    ]
    for suffix in (name.removeprefix("r2") for name in measured if name.startswith("r2_")):
        views.append(
            (
                "",
                suffix,
                f"accuracy{suffix}".replace("_", "-"),
                f"on the validation frames, with{suffix.replace('_', ' ')}",
            )
        )
    page.heading("Accuracy")
    for prefix, suffix, name, where in views:
        keys = {metric: prefix + metric + suffix for metric in figures.METRICS}
        keys = {metric: key for metric, key in keys.items() if key in measured}
        if "force_rmse" in keys:
            del keys["r2"]  # Three panels for each kind of label are enough.
        if keys:
            curves = {
                metric: {m: curve(found.trials, m, key) for m in found.methods}
                for metric, key in keys.items()
            }
            figure = figures.learning_curves(
                curves, {metric: measured[key] for metric, key in keys.items()}, found.unit
            )
            caption = (
                f"Errors {where}: the median and interquartile range of "
                f"{counted(trials, 'trial')}. "
                "The dashed line is the fit to all candidates."
            )
            if "r2" in keys:
                caption += " R² is drawn as 1 − R², so lower is better in every panel."
            page.figure(name, figure, caption)
    _add_medians(page, found)


def _add_medians(page: Page, found: Results) -> None:
    shown = [key for key in COLUMNS if key in ("frames", "atoms", *found.whole["errors"])]
    rows = []
    for size in sorted({trial["size"] for trial in found.trials}):
        for method, trials in found.at(size).items():
            spent = [f"{median_of(trials, key):,.0f}" for key in shown[:2]]
            rows.append((method, *spent, *(rounded(median_of(trials, key)) for key in shown[2:])))
    page.table(("Medians", *(COLUMNS[key] for key in shown)), rows)


def _add_details(page: Page, found: Results, size: float) -> list[tuple[object, ...]]:
    trials, at, candidates = found.at(size), f"{size:,.10g} {found.unit}", found.frames.candidates
    subsets = {method: [np.array(t["chosen"]) for t in runs] for method, runs in trials.items()}
    quantities = {"Energy (eV/atom)": found.labels.energies}
    if found.labels.forces is not None and np.isfinite(found.labels.forces).any():
        counts = candidates.atom_counts
        amplitudes = np.add.reduceat(
            np.linalg.norm(found.labels.forces, axis=1), counts.cumsum() - counts
        )
        quantities["Mean force amplitude (eV/Å)"] = amplitudes / counts
    page.heading(f"The subsets of {at}")
    figure = figures.distributions(
        quantities, {m: np.concatenate(draws) for m, draws in subsets.items()}
    )
    page.figure(
        f"diversity-{size:.10g}",
        figure,
        f"The labels of the frames chosen at {at}, over all trials.",
    )
    page.table(
        ("Standard deviation in a subset (median)", *quantities),
        [
            (
                m,
                *(
                    f"{np.median([np.nanstd(v[i]) for i in draws]):.3g}"
                    for v in quantities.values()
                ),
            )
            for m, draws in subsets.items()
        ],
    )
    exact = {method: values for (method, k), values in found.exact.items() if k == size}
    rows = add_rates(page, f"rates-{size:.10g}", candidates.groups, subsets, exact, at)
    if names := list(found.whole["relative"])[:SHOWN_GROUPS]:
        spreads = {
            m: np.median([[t["relative"][name] for name in names] for t in runs], axis=0)
            for m, runs in trials.items()
        }
        measured_on = "test" if len(found.frames.held_out) > 1 else "validation"
        caption = (
            f"Relative error on the {measured_on} frames "
            f"by group, after training on {at}: "
            "median, quartiles, and 5th to 95th percentile, each a median over trials. "
            "It depends on the labels' zero of energy."
        )
        page.figure(f"groups-{size:.10g}", figures.group_errors(names, spreads), caption)
    return [(size, *row) for row in rows]


def _settings(found: Results) -> list[tuple[str, object]]:
    settings, model, frames = found.settings, found.settings["model"], found.frames
    ridge = "chosen from the subset" if model["ridges"][0] is None else model["ridges"][0]
    fitted = "energies and forces" if model["forces"] else "energies"
    judge = f"linear fit to {fitted}, ridge {ridge}"
    if settings["network"]:
        judge = "a small network on a fixed power spectrum, trained on energies and forces"
    basis = ", ".join(f"{key} {value}" for key, value in settings["descriptor"].items())
    parts = {"Candidates": frames.candidates, "Given frames": frames.given}
    parts |= zip(("Validation frames", "Test frames"), frames.held_out, strict=False)
    return [
        *((name, f"{len(part):,}") for name, part in parts.items() if part is not None),
        ("Labels", settings["labels"]),
        ("Selection saw", found.choice),
        ("ACE descriptors", f"{found.features.width:,} functions: {basis}"),
        ("Model", model["model"] or judge),
        ("Seed", settings["seed"]),
    ]


def write_tables(folder: Path, found: Results) -> None:
    first = ["energy_rmse", "energy_mae", "r2"]
    metrics = first + [name for name in found.whole["errors"] if name not in first]
    rows = [
        (
            t["method"],
            t["size"],
            t["trial"],
            *map(t["errors"].get, metrics),
            len(t["chosen"]),
            t["atoms"],
            t["cost"],
            t["seconds"],
        )
        for t in found.trials
    ]
    write_text(
        folder / "results.csv",
        csv_text(("method", "size", "trial", *metrics, "frames", "atoms", "cost", "seconds"), rows),
    )
    summary: list[Sequence[object]] = []
    for method in found.methods:
        curves = [curve(found.trials, method, metric) for metric in metrics]
        for size, values in curves[0].items():
            medians = [float(np.median(by_size[size])) for by_size in curves]
            quartiles = np.percentile(values, [25, 75]).tolist()
            spent = [median_of(found.at(size)[method], key) for key in ("frames", "atoms")]
            summary.append((method, size, len(values), *medians, *quartiles, *spent))
    whole = found.whole
    errors, spent = map(whole["errors"].get, metrics), [len(whole["chosen"]), whole["atoms"]]
    summary.append(("whole pool", whole["size"], 1, *errors, "", "", *spent))
    last = ("energy_rmse_q25", "energy_rmse_q75", "frames", "atoms")
    headings = ("method", "size", "trials", *metrics, *last)
    write_text(folder / "summary.csv", csv_text(headings, summary))
