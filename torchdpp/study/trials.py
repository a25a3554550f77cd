"""One trial of a comparison: select, fit, measure and record."""

import time
from collections.abc import Callable, Sequence

import numpy as np
import torch

from torchdpp.descriptors.cache import stored_features
from torchdpp.numerics.rows import as_rows
from torchdpp.numerics.seeds import generator
from torchdpp.selectors.base import Selector
from torchdpp.selectors.machinery.drawing import Draws
from torchdpp.selectors.machinery.task import Task
from torchdpp.structures.pool import Pool
from torchdpp.study.fitting import LinearFit, Values
from torchdpp.study.journal import Journal, Trial
from torchdpp.study.statistics import errors, relative_errors
from torchdpp.training.curation import suited_basis

WHOLE = ""  # the name under which the fit to all candidates is kept


class Runner:
    """Runs the trials that the journal lacks. Each method prepares once."""

    def __init__(
        self,
        journal: Journal,
        task: Task,
        parts: Sequence[Pool],
        labels: Sequence[Values],
        judge: Callable[[np.ndarray, int], list[list[Values]]],
        ridges: Sequence[float | None],
        prices: np.ndarray,
        seed: int,
    ) -> None:
        self.journal, self.task, self.parts, self.labels = journal, task, parts, labels
        self.judge, self.ridges, self.prices, self.seed = judge, ridges, prices, seed
        self.groups = np.array(parts[-1].groups)
        self._draws: dict[str, Draws] = {}
        self._setup_seconds: dict[str, float] = {}

    def draw(self, name: str, selector: Selector) -> Draws:
        if name not in self._draws:
            start, task = time.perf_counter(), self.task
            if "sites" in selector.uses:
                ace = suited_basis(self.parts[0], "none")
                sites = as_rows(stored_features(self.parts[0], ace, "none", cache=False)).to(
                    task.rows.device
                )
                task = Task(
                    sites,
                    cost=task.cost,
                    sites=torch.from_numpy(self.parts[0].atom_counts).to(sites.device),
                )
            self._draws[name] = Draws(selector, task)
            self._setup_seconds[name] = time.perf_counter() - start
        return self._draws[name]

    def run(self, selector: Selector, name: str, size: float, trial: int) -> Trial:
        kept = self.journal.trials
        key = {"method": name, "size": size, "trial": trial, "selector": repr(selector)}
        if (name, size, trial) in kept and kept[name, size, trial]["selector"] == key["selector"]:
            return kept[name, size, trial]
        if trial and selector.deterministic and isinstance(self.judge, LinearFit):
            return self.run(selector, name, size, 0) | key
        draw, start = self.draw(name, selector), time.perf_counter()
        chosen = draw.draw(size, generator(self.seed + trial)).cpu().numpy()
        seconds = {
            "seconds": time.perf_counter() - start,
            "setup_seconds": self._setup_seconds[name],
        }
        return self._judged(chosen, key | seconds, self.seed + trial)

    def whole(self) -> Trial:
        key = {"method": WHOLE, "size": float(self.prices.sum()), "trial": 0}
        found = self.journal.trials.get((WHOLE, key["size"], 0))  # type: ignore[arg-type]
        return found or self._judged(np.arange(len(self.prices)), key, self.seed)

    def _judged(self, chosen: np.ndarray, record: Trial, seed: int) -> Trial:
        found: dict[str, float] = {}
        predictions = self.judge(chosen, seed)
        for at, (ridge, sets) in enumerate(zip(self.ridges, predictions, strict=False)):
            suffix = f"_ridge_{'auto' if ridge is None else f'{ridge:g}'}" if at else ""
            for prefix, predicted, labels in zip(
                ("", "test_"), sets, self.labels[1:], strict=False
            ):
                found |= {
                    prefix + key + suffix: value for key, value in errors(predicted, labels).items()
                }
        record |= {
            "errors": found,
            "relative": relative_errors(predictions[0][-1], self.labels[-1], self.groups),
            "atoms": int(self.parts[0].atom_counts[chosen].sum()),
            "cost": float(self.prices[chosen].sum()),
            "chosen": chosen.tolist(),
        }
        self.journal.add(record)
        return record
