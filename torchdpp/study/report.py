"""The tables and the page that a comparison leaves."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchdpp.numerics.rows import Rows
from torchdpp.storage.whole_files import write_text
from torchdpp.structures.pool import Pool
from torchdpp.study import figures
from torchdpp.study.coverage import SHOWN_GROUPS, add_map, add_rates
from torchdpp.study.fitting import Values
from torchdpp.study.journal import Trial
from torchdpp.study.page import Page, csv_text
from torchdpp.study.statistics import curve, verdict
from torchdpp.study.style import house_style


@dataclass
class Findings:
    trials: list[Trial]
    random: list[Trial]  # also at sizes that were not asked for
    whole: Trial
    details: list[float]
    exact: dict[tuple[str, float], np.ndarray]  # inclusion probabilities, by method and size
    parts: Sequence[Pool]  # candidates, validation frames, and any test frames
    labels: Values  # of the candidates
    features: Rows
    settings: dict[str, Any]

    @property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(trial["method"] for trial in self.trials))

    @property
    def unit(self) -> str:
        cost = self.settings["cost"]
        return (
            "frames" if cost is None else cost if cost.startswith("atoms") else f"units of {cost}"
        )

    def at(self, size: float) -> dict[str, list[Trial]]:
        return {
            m: [t for t in self.trials if (t["method"], t["size"]) == (m, size)]
            for m in self.methods
        }


def write_report(folder: Path, found: Findings) -> str:
    """Write every file, and return the answer in a sentence."""
    forces = found.settings["model"]["forces"] and "force_rmse" in found.whole["errors"]
    metric, quantity, scale = (
        ("force_rmse", "force RMSE", "meV/Å")
        if forces
        else ("energy_rmse", "energy RMSE", "meV/atom")
    )
    random = {found.whole["size"]: np.array([found.whole["errors"][metric]])} | curve(
        found.random, "random", metric
    )
    curves = {method: curve(found.trials, method, metric) for method in found.methods}
    answer = verdict(
        curves, dict(sorted(random.items())), found.details[0], found.unit, quantity, scale
    )
    _write_tables(folder, found)
    page = Page("Does curation pay on these data?", answer, folder / "figures")
    with house_style():
        _add_curves(page, found)
        groups = [row for size in found.details for row in _add_details(page, found, size)]
        first, at = found.at(found.details[0]), f"{found.details[0]:,.10g} {found.unit}"
        page.heading("Map and time")
        add_map(
            page, found.features, {m: np.array(own[0]["chosen"]) for m, own in first.items()}, at
        )
        seconds = {
            m: (own[0]["setup_seconds"], float(np.median([t["seconds"] for t in own])))
            for m, own in first.items()
        }
        page.figure("time", figures.timings(seconds), f"Median time to select {at}.")
    page.heading("Settings")
    page.table(("Setting", "Value"), _settings(found))
    write_text(
        folder / "groups.csv",
        csv_text(("size", "group", "frames", "method", "rate", "exact_rate"), groups),
    )
    write_text(folder / "report.html", page.html())
    return answer


def _write_tables(folder: Path, found: Findings) -> None:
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
            medians = (float(np.median(own[size])) for own in curves)
            summary.append(
                (method, size, len(values), *medians, *np.percentile(values, [25, 75]).tolist())
            )
    summary.append(
        ("whole pool", found.whole["size"], 1, *map(found.whole["errors"].get, metrics), "", "")
    )
    write_text(
        folder / "summary.csv",
        csv_text(
            ("method", "size", "trials", *metrics, "energy_rmse_q25", "energy_rmse_q75"), summary
        ),
    )


def _add_curves(page: Page, found: Findings) -> None:
    known, trials = found.whole["errors"], 1 + max(trial["trial"] for trial in found.trials)
    views = [
        ("", "", "accuracy", "on the validation frames"),
        ("test_", "", "transfer", "on the test frames"),
    ]
    for suffix in (name.removeprefix("r2") for name in known if name.startswith("r2_")):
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
        keys = {
            metric: key for metric in figures.METRICS if (key := prefix + metric + suffix) in known
        }
        if keys:
            curves = {
                metric: {m: curve(found.trials, m, key) for m in found.methods}
                for metric, key in keys.items()
            }
            figure = figures.learning_curves(
                curves, {metric: known[key] for metric, key in keys.items()}, found.unit
            )
            caption = (
                f"Errors {where}: the median and interquartile range of {trials} trials. "
                "The dashed line is the fit to all candidates. "
                "R² is drawn as 1 − R², so lower is better in every panel."
            )
            page.figure(name, figure, caption)
    rmse = {method: curve(found.trials, method, "energy_rmse") for method in found.methods}
    sizes = next(iter(rmse.values()))
    page.table(
        (
            f"Median energy RMSE (meV/atom) at so many {found.unit}",
            *(f"{size:,.10g}" for size in sizes),
        ),
        [
            (method, *(f"{1e3 * np.median(v):,.4g}" for v in own.values()))
            for method, own in rmse.items()
        ],
    )


def _add_details(page: Page, found: Findings, size: float) -> list[tuple[object, ...]]:
    trials, at, candidates = found.at(size), f"{size:,.10g} {found.unit}", found.parts[0]
    subsets = {method: [np.array(t["chosen"]) for t in own] for method, own in trials.items()}
    quantities = {"Energy (eV/atom)": found.labels.energies}
    if found.labels.forces is not None and np.isfinite(found.labels.forces).any():
        counts = candidates.atom_counts
        amplitudes = np.add.reduceat(
            np.linalg.norm(found.labels.forces, axis=1), counts.cumsum() - counts
        )
        quantities["Mean force amplitude (eV/Å)"] = amplitudes / counts
    page.heading(f"The subsets of {at}")
    figure = figures.distributions(
        quantities, {m: np.concatenate(own) for m, own in subsets.items()}
    )
    page.figure(
        f"diversity-{size:.10g}",
        figure,
        f"The labels of the frames chosen at {at}, over all trials.",
    )
    page.table(
        ("Standard deviation in a subset (median)", *quantities),
        [
            (m, *(f"{np.median([np.nanstd(v[i]) for i in own]):.3g}" for v in quantities.values()))
            for m, own in subsets.items()
        ],
    )
    exact = {method: values for (method, own), values in found.exact.items() if own == size}
    rows = add_rates(page, f"rates-{size:.10g}", candidates.groups, subsets, exact, at)
    if names := list(found.whole["relative"])[:SHOWN_GROUPS]:
        spreads = {
            m: np.median([[t["relative"][name] for name in names] for t in own], axis=0)
            for m, own in trials.items()
        }
        caption = (
            f"Relative error on the {'test' if len(found.parts) > 2 else 'validation'} frames "
            f"by group, after training on {at}: "
            "median, quartiles, and 5th to 95th percentile, each a median over trials. "
            "It depends on the labels' zero of energy."
        )
        page.figure(f"groups-{size:.10g}", figures.group_errors(names, spreads), caption)
    return [(size, *row) for row in rows]


def _settings(found: Findings) -> list[tuple[str, object]]:
    settings, model = found.settings, found.settings["model"]
    ridge = "chosen from the subset" if model["ridges"][0] is None else model["ridges"][0]
    linear = f"linear fit to energies{' and forces' * model['forces']}, ridge {ridge}"
    basis = ", ".join(f"{key} {value}" for key, value in settings["descriptor"].items())
    return [
        *zip(
            ("Candidates", "Validation frames", "Test frames"),
            (f"{len(p):,}" for p in found.parts),
            strict=False,
        ),
        ("Labels", settings["labels"]),
        ("ACE descriptors", f"{found.features.width:,} functions: {basis}"),
        ("Model", model["model"] or linear),
        ("Seed", settings["seed"]),
    ]
