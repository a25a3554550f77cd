"""``check_selector``: the promises that every selector keeps, as a check that users can run."""

import numpy as np
import torch
from torch import Tensor

from torchdpp.numerics.seeds import generator
from torchdpp.selectors.base import USES, Selector
from torchdpp.selectors.dispatch import Method, as_selector
from torchdpp.selectors.machinery.drawing import Draws
from torchdpp.selectors.machinery.task import Conditions, make_task

CANDIDATES, COLUMNS = 40, 5


def check_selector(method: Method) -> None:
    """Try a selector on small matrices, and raise ``ValueError`` at the first fault.

    It must return the number of distinct rows that is asked for, also from awkward matrices and
    with each argument that it ``uses``. The rows must follow from the seed alone, whatever was
    drawn before, and the input must be left as it was.

    Args:
        method: As for :func:`torchdpp.select`.
    """
    selector = as_selector(method)
    if unknown := set(selector.uses) - set(USES):
        raise ValueError(f"{selector.name} says that it uses {min(unknown)!r}, which is unknown.")
    if "site_weights" in selector.uses and "sites" not in selector.uses:
        raise ValueError(f"{selector.name} uses site_weights, so it must use sites too.")
    for case, (features, conditions) in _cases(selector).items():
        try:
            _check_case(selector, features, conditions)
        except Exception as error:
            raise ValueError(f"{selector.name} fails on {case}: {error}") from error


def _cases(selector: Selector) -> dict[str, tuple[Tensor, Conditions]]:
    rng = generator(0)
    sites = torch.from_numpy(rng.normal(size=(2 * CANDIDATES, COLUMNS)))
    plain, others = sites.clone().split(CANDIDATES)
    with_zeros = plain.clone()
    with_zeros[::4], with_zeros[:, 1] = 0, 0
    positive = rng.integers(1, 4, CANDIDATES)
    cases: dict[str, tuple[Tensor, Conditions]] = {
        "a plain matrix": (plain, {}),
        "repeated rows": (plain[:4].repeat(CANDIDATES // 4, 1), {}),
        "rows and a column of zeros": (with_zeros, {}),
        "a budget": (plain, {"cost": positive}),
        "sites": (sites, {"sites": np.tile([1, 3], CANDIDATES // 2)}),
    }
    if "given" in selector.uses:
        cases["given rows"] = plain, {"given": others[:6]}
    if "weights" in selector.uses:
        cases["weights"] = plain, {"weights": positive}
    if "site_weights" in selector.uses:
        forces = rng.random(len(sites))
        cases["site weights"] = sites, {**cases["sites"][1], "site_weights": forces}
    return cases


def _check_case(selector: Selector, features: Tensor, conditions: Conditions) -> None:
    """``Draws`` itself refuses a result of the wrong length, or with repeated or unknown rows."""
    original = features.clone()
    draws = Draws(selector, make_task(features, conditions))
    for budget in (3, CANDIDATES, COLUMNS + 3):
        chosen = draws.draw(budget, seed=1)
        if not torch.equal(features, original):
            raise ValueError("it changes the features that it was given.")
        afresh = Draws(selector, make_task(features, conditions))
        if not torch.equal(chosen, afresh.draw(budget, seed=1)):
            raise ValueError("the same seed gives other rows the second time.")
        by_count = "cost" not in conditions
        if selector.deterministic and by_count and not torch.equal(chosen, draws.draw(budget, 2)):
            raise ValueError("it is marked deterministic, but another seed gives other rows.")
