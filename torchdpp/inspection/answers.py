"""The four questions, answered in sentences."""

import numpy as np

from torchdpp.curation.absurd_cells import CAUSES
from torchdpp.descriptors.novelty import COVERED
from torchdpp.inspection.labels.check import FEW_LABELS, SUSPECT
from torchdpp.inspection.survey import LARGE_FORCE, NEAR, Survey
from torchdpp.words import counted

NAMED_FRAMES, NAMED_GROUPS = 5, 10
POOR_FIT = 0.4
MEANINGS = {
    **{flag: cause.capitalize() for flag, cause in CAUSES.items()},
    "no_bonds": "No two atoms are bonded, as when lengths are in bohr,",
    "isolated_atom": "There is one isolated atom",
    "copy": "The structure repeats an earlier one, but for rounding",
    "near_copy": f"Every atom is within {NEAR} Å of its place in an earlier frame",
    "novel": f"The novelty is above {COVERED:g}",
    "unseen_element": "There is an element that no known frame has",
    "suspect_energy": f"The energy's label score is above {SUSPECT:g}",
    "suspect_forces": f"The forces' label score is above {SUSPECT:g}",
    "other_level": "The labels of the whole group disagree with the rest",
    "unusable_label": "A label is NaN or ambiguous",
    "in_given": "The structure is a copy or a near copy of a given one",
    "copy_disagrees": "A copy has other labels than its original",
    "large_force": f"A force is above {LARGE_FORCE:g} eV/Å",
    "unconverged": "The calculation did not converge, so there is no label,",
    "model_labelled": "The labels are a model's, and are not checked,",
}


def answers_of(survey: Survey) -> dict[str, list[str]]:
    return {
        "What is in here?": _contents(survey),
        "What is repeated?": _repeats(survey),
        "Is it covered?": _coverage(survey),
        "Which labels are wrong?": _labels(survey),
    }


def _contents(survey: Survey) -> list[str]:
    pool, geometry = survey.own.pool, survey.own.geometry
    counts, periodic = geometry.counts, geometry.pbc.sum(axis=1)
    sizes = f"{counts.min():,} to {counts.max():,}" if np.ptp(counts) else f"{counts[0]:,}"
    lines = [
        f"There {'is' if len(pool) == 1 else 'are'} {counted(len(pool))} with "
        f"{counted(counts.sum(), 'atom')} of {', '.join(pool.elements)}, "
        f"in {counted(len(set(pool.groups)), 'group')}.",
        f"The number of atoms in a frame is {sizes}. Periodic in all directions: "
        f"{(periodic == 3).sum():,}; in some: {(periodic % 3 > 0).sum():,}; "
        f"in none: {(periodic == 0).sum():,}.",
    ]
    if survey.contents.bonds:
        bond = survey.contents.bonds[0]
        lines.append(
            f"The most squeezed bond is {bond.elements} at {bond.length:.2f} Å, in frame "
            f"{pool.frame_numbers[bond.frame]}: {bond.ratio:.2f} of the covalent radii's sum."
        )
    skipped = pool.skipped + ([] if survey.given is None else survey.given.pool.skipped)
    lines += _flagged(survey, *survey.contents.flags)
    return lines + [f"Left out {problem}." for problem in skipped]


def _repeats(survey: Survey) -> list[str]:
    exact, near = (survey.flags[name].sum() for name in ("copy", "near_copy"))
    summary = (
        f"Of earlier frames there {'is' if exact == 1 else 'are'} "
        f"{counted(exact, 'copy', 'copies')} and {counted(near, 'near copy', 'near copies')}, "
        f"which leaves {counted(len(survey.own.pool) - exact - near, 'distinct frame')}."
    )
    return [summary if exact + near else "No frame repeats another.", *_flagged(survey, "in_given")]


def _coverage(survey: Survey) -> list[str]:
    pool, scores, is_novel = survey.own.pool, survey.novelty, survey.flags["novel"]
    by_whom = "The other frames" if survey.given is None else "The given frames"
    lines = [
        f"{by_whom} cover {(~is_novel).sum():,} of the {counted(len(pool))} "
        f"({np.mean(~is_novel):.1%}), whose novelty is at most {COVERED:g}."
    ]
    known = pool if survey.given is None else survey.given.pool
    if unseen := sorted(set(pool.elements) - set(known.elements)):
        count = counted(survey.flags["unseen_element"].sum())
        lines.append(f"They have no {', '.join(unseen)}, which is in {count}.")
    else:
        lines += _flagged(survey, "unseen_element")
    is_unseen = survey.flags["unseen_element"]  # Their novelty is a placeholder.
    if (is_novel & ~is_unseen).any():
        worst = int(np.where(is_unseen, 0, scores.frames).argmax())
        lines.append(
            f"The most novel{' of the rest' if is_unseen.any() else ''} is frame "
            f"{pool.frame_numbers[worst]}, at {scores.frames[worst]:.2f}, "
            f"and its most novel atom is number {scores.atom[worst]}."
        )
    return lines


def _labels(survey: Survey) -> list[str]:
    labels, check, numbers = survey.own.labels, survey.check, survey.own.pool.frame_numbers
    others = _flagged(survey, "copy_disagrees", "large_force", "unconverged", "model_labelled")
    if labels.problems:
        frame, cause = next(iter(labels.problems.items()))
        count = counted(len(labels.problems))
        others.append(f"A label cannot be used in {count}. In frame {numbers[frame]}, {cause}.")
    if not labels.is_labelled.any():
        return ["No frame has a true energy or true forces.", *others]
    lines = [
        f"There is an energy in {counted(np.isfinite(labels.energies).sum())}, "
        f"and there are forces in {labels.has_forces.sum():,}."
    ]
    for what, scores in (("energy is", check.energy_scores), ("forces are", check.force_scores)):
        if len(suspects := np.flatnonzero(scores > SUSPECT)):
            worst_first = numbers[suspects[np.argsort(-scores[suspects])]]
            lines.append(f"The {what} suspect in {_some_frames(worst_first)}.")
    if len(lines) == 1:
        lines.append("No single label stands out.")
    for level in check.levels[:NAMED_GROUPS]:
        faults = [f"its energies are off by {level.offset:+.3g} eV/atom"] if level.offset else []
        if level.factor != 1:
            faults.append(f"its forces are {level.factor:.3g} times what the others imply")
        lines.append(
            f"The group {level.name} ({counted(len(level.frames))}) may be at another level of "
            f"theory than the other labelled frames: {' and '.join(faults)}."
        )
    if len(check.levels) > NAMED_GROUPS:
        lines.append(f"So may {len(check.levels) - NAMED_GROUPS} more, which are flagged too.")
    if check.energy_over_work != 1:
        cause = "gradients" if check.energy_over_work < 0 else "in another unit than the energies"
        lines.append(
            f"The energies change by {check.energy_over_work:.3g} times what the forces imply. "
            f"The forces may be {cause}."
        )
    given = 0 if survey.given is None else survey.given.labels.is_labelled.sum()
    if (labels.is_labelled & ~survey.flags["copy"]).sum() + given < FEW_LABELS:
        lines.append("So few labels say little about each other. More, or a teacher, would help.")
    elif check.relative_force_error > POOR_FIT:
        lines.append(
            "On the labelled frames, each left out of the fit in turn, the median error of the "
            f"forces is {check.relative_force_error:.0%}. So these scores are a weak guide. "
            "A teacher may help."
        )
    return lines + others


def _flagged(survey: Survey, *flags: str) -> list[str]:
    numbers = survey.own.pool.frame_numbers
    return [
        f"{MEANINGS[flag]} in {_some_frames(numbers[survey.flags[flag]])}."
        for flag in flags
        if survey.flags[flag].any()
    ]


def _some_frames(numbers: np.ndarray) -> str:
    listed = ", ".join(map(str, numbers[:NAMED_FRAMES]))
    if len(numbers) == 1:
        return f"frame {listed}"
    return f"{counted(len(numbers))}: {listed}{' and more' if len(numbers) > NAMED_FRAMES else ''}"
