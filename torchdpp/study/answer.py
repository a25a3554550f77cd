"""The answer to a comparison, in a few sentences."""

import numpy as np

from torchdpp.study.findings import Findings
from torchdpp.study.journal import Trial
from torchdpp.study.statistics import Curve, best_method, curve, rounded, size_to_match, verdict

FORECAST = "This is a forecast on a teacher's labels, not on DFT. {}"


def answer(found: Findings, target: float | None = None) -> str:
    """Whether curation pays, and what the best method and random sampling spend and reach."""
    metric, quantity, scale = "energy_rmse", "energy RMSE", "meV/atom"
    if found.settings["model"]["forces"] and "force_rmse" in found.whole["errors"]:
        metric, quantity, scale = "force_rmse", "force RMSE", "meV/Å"
    random = curve(found.random, "random", metric)
    random.setdefault(found.whole["size"], np.array([found.whole["errors"][metric]]))
    curves = {method: curve(found.trials, method, metric) for method in found.methods}
    size, best = found.details[0], best_method(curves)
    outcomes = {"random": [trial for trial in found.random if trial["size"] == size]}
    if best != "random":
        outcomes = {best: found.at(size)[best]} | outcomes
    details = "; ".join(f"{method} {_outcome(trials)}" for method, trials in outcomes.items())
    first = verdict(curves, dict(sorted(random.items())), size, found.unit, quantity, scale)
    text = f"{first} At that size, {details}.{_caveat(outcomes)}"
    if target is not None:
        known = curves | {"random": random}
        needs = (f"{name} needs {_needed(known[name], target, found.unit)}" for name in outcomes)
        text += f" To reach {target:g} {scale}, {' and '.join(needs)}."
    return FORECAST.format(text) if found.is_forecast else text


def _needed(errors: Curve, target: float, unit: str) -> str:
    """Between the sizes that were run, and never beyond them. ``target`` is in meV."""
    sizes = sorted(errors)
    size = size_to_match(sizes, [float(np.median(errors[at])) for at in sizes], target / 1e3)
    if size > sizes[-1]:
        return f"more than {sizes[-1]:,.10g} {unit}"
    return (
        f"at most {size:,.10g} {unit}" if size == sizes[0] else f"about {rounded(size, 2)} {unit}"
    )


def median_of(trials: list[Trial], key: str) -> float:
    """Of ``"frames"``, of ``"atoms"``, or of an error in meV."""
    if key == "frames":
        return float(np.median([len(trial["chosen"]) for trial in trials]))
    if key == "atoms":
        return float(np.median([trial["atoms"] for trial in trials]))
    return 1e3 * float(np.median([trial["errors"][key] for trial in trials]))


def _outcome(trials: list[Trial]) -> str:
    text = (
        f"takes {median_of(trials, 'frames'):,.0f} frames with {median_of(trials, 'atoms'):,.0f} "
        f"atoms, for an energy RMSE of {rounded(median_of(trials, 'energy_rmse'))} meV/atom"
    )
    if "force_rmse" in trials[0]["errors"]:
        rmse, mae, tail = (rounded(median_of(trials, f"force_{k}")) for k in ("rmse", "mae", "p99"))
        text += f" and a force RMSE, MAE and 99th percentile of {rmse}, {mae} and {tail} meV/Å"
    return text


def _caveat(outcomes: dict[str, list[Trial]]) -> str:
    atoms = [median_of(trials, "atoms") for trials in outcomes.values()]
    if atoms[0] <= 1.25 * atoms[-1]:
        return ""
    return " The first took more atoms, so also compare at equal atoms, with --cost atoms."
