"""The page that ``torchdpp inspect`` writes."""

from collections.abc import Sequence

import numpy as np

from torchdpp.curation.absurd_cells import CAUSES
from torchdpp.descriptors.novelty import COVERED
from torchdpp.inspection.answers import MEANINGS
from torchdpp.inspection.labels.check import SUSPECT
from torchdpp.inspection.survey import Survey
from torchdpp.reports.coverage import add_coverage_curve
from torchdpp.reports.explorer import Explorer, add_explorer, add_table
from torchdpp.reports.frames import MAP_CAPTION, OF_THE_MAP, frame_explorer
from torchdpp.reports.page import Page
from torchdpp.words import counted, listed

OPEN_ROWS, MAX_ROWS = 12, 500
HEADINGS = {
    "novelty": "Novelty",
    "novel_atom": "Most novel atom",
    "novel_element": "Its element",
    "duplicate_of": "Copy of",
    "label_score": "Label score",
    "energy_error": "Energy error (eV/atom)",
    "force_error": "Force error (eV/Å)",
    "shortest_bond": "Shortest bond (Å)",
    "flags": "Flags",
}
IN_EVERY_TABLE = ("Frame", "Group", "Formula")
WORDS = OF_THE_MAP | {
    "Absurd": (
        "A structure that can hardly be meant: atoms overlap, the cell is far too small or nearly "
        "flat, or no two atoms are bonded."
    ),
    "Repeated": "A copy or a near copy of an earlier frame, however it is turned or ordered.",
    "Known frames": "The given frames, or without those, all other frames of the pool.",
    "Energy error and force error": (
        "How far a frame's labels are from a fit that left it out, and was made to the pool's "
        "other labelled frames and any given ones."
    ),
    "Label score": (
        "How many times further a label is from a fit to the other frames than was to be "
        f"expected. Above {SUSPECT:g}, the label is suspect."
    ),
}


def explorer_of(survey: Survey, frames: dict[str, np.ndarray]) -> Explorer:
    columns = {heading: frames[name] for name, heading in HEADINGS.items()}
    columns["Copy of"] = np.where(survey.copies.of < 0, np.nan, frames["duplicate_of"])
    faults = ("close_atoms", "dense_cell", "no_bonds", "suspect_energy", "suspect_forces")
    has_fault = np.any([survey.flags[name] for name in faults], axis=0)
    interest = 2 * has_fault + np.where(survey.flags["novel"], 0.25, 0) - (survey.copies.of >= 0)
    colours = ["Group", "Novelty", "Label score", "Flags"]
    if survey.given is not None or len(set(frames["group"])) == 1:
        colours[:2] = ["Novelty", "Group"]
    return frame_explorer(survey.own, survey.given, columns, colours, interest)


def inspection_report(
    survey: Survey, explorer: Explorer, findings: dict[str, list[str]], exported: int
) -> str:
    """The page as HTML. ``exported`` is the number of frames in the file for chemiscope."""
    page, own = Page("Inspection", _summary(survey)), survey.own
    page.inputs({"Pool": own.pool, "Given frames": survey.given.pool if survey.given else None})
    add_explorer(page, explorer, MAP_CAPTION, {"Label score": SUSPECT})
    which = "all" if exported == len(explorer.roles) else f"{exported:,} of the"
    page.paragraph(
        f"To see structures, load chemiscope.json.gz at chemiscope.org. It holds {which} frames."
    )
    sections = (_add_contents, _add_repeats, _add_coverage, _add_labels)
    for (question, answers), add_more in zip(findings.items(), sections, strict=True):
        page.heading(question)
        page.bullets(answers)
        add_more(page, survey)
    page.heading("All frames")
    headings = ("Atoms", "Novelty", "Label score", "Shortest bond (Å)", "Copy of", "Flags")
    add_table(page, "all", np.arange(len(own.pool)), [*IN_EVERY_TABLE, *headings])
    flags = [flag for flag, mask in survey.flags.items() if mask.any()]
    page.glossary(WORDS | {f"The flag {flag}": f"{MEANINGS[flag].rstrip(',')}." for flag in flags})
    return page.html()


def _summary(survey: Survey) -> str:
    flags, check = survey.flags, survey.check
    absurd = np.any([flags[name] for name in CAUSES], axis=0)
    counts = {
        "absurd": absurd.sum(),
        "repeated": (survey.copies.of >= 0).sum(),
        "not covered": flags["novel"].sum(),
    }
    if survey.own.labels.is_labelled.any():
        counts["suspect in a label"] = (check.scores > SUSPECT).sum()
    if check.levels:
        counts["perhaps at another level of theory"] = flags["other_level"].sum()
    pool = survey.own.pool
    text = f"The pool has {counted(len(pool))} of {counted(len(pool.elements), 'element')}. "
    found = [f"{counted(count, 'is', 'are')} {name}" for name, count in counts.items()]
    text += f"Of the frames, {listed(found)}."
    if check.energy_over_work != 1:
        text += " The energies and the forces do not belong together."
    return text


def _add_contents(page: Page, survey: Survey) -> None:
    pool, sites, flags = survey.own.pool, survey.own.sites, survey.flags
    names, codes = np.unique(np.array(pool.groups, dtype=object), return_inverse=True)
    sizes, rows = np.bincount(codes), []
    tallied = (survey.copies.of >= 0, flags["novel"], survey.check.scores > SUSPECT)
    for code in np.argsort(-sizes, kind="stable")[:MAX_ROWS]:
        members = codes == code
        atoms = sites.counts[members]
        span = f"{atoms.min():,}–{atoms.max():,}" if np.ptp(atoms) else f"{atoms[0]:,}"
        tallies = [f"{mask[members].sum():,}" for mask in tallied]
        elements = " ".join(pool[members].elements)
        rows.append((names[code] or "(none)", f"{sizes[code]:,}", span, elements, *tallies))
    headings = ("Group", "Frames", "Atoms", "Elements", "Repeated", "Not covered", "Suspect")
    _add_folded(page, "Groups", headings, rows, len(names))
    bonds = [
        (bond.elements, f"{bond.length:.2f}", f"{bond.ratio:.2f}", pool.frame_numbers[bond.frame])
        for bond in survey.contents.bonds
    ]
    headings_of_bonds = ("Elements", "Length (Å)", "Over the covalent radii's sum", "Frame")
    _add_folded(page, "Shortest bonds", headings_of_bonds, bonds[:MAX_ROWS], len(bonds))


def _add_folded(
    page: Page, title: str, headings: tuple[str, ...], rows: Sequence[Sequence[object]], total: int
) -> None:
    if rows:
        which = f"{total:,}" if total == len(rows) else f"{len(rows):,} of {total:,}"
        with page.folded(f"{title} ({which})", len(rows) <= OPEN_ROWS):
            page.table(headings, rows)


def _add_repeats(page: Page, survey: Survey) -> None:
    if len(repeats := np.flatnonzero(survey.copies.of >= 0)):
        with page.folded("The repeated frames", is_open=False):
            add_table(page, "repeats", repeats, [*IN_EVERY_TABLE, "Copy of", "Flags"])


def _add_coverage(page: Page, survey: Survey) -> None:
    add_coverage_curve(page, survey.own.sites, None if survey.given is None else survey.given.sites)
    if len(novel := _above(survey.novelty.frames, COVERED)):
        headings = [*IN_EVERY_TABLE, "Novelty", "Most novel atom", "Its element", "Flags"]
        add_table(page, "novel", novel, headings)


def _add_labels(page: Page, survey: Survey) -> None:
    if len(suspects := _above(survey.check.scores, SUSPECT)):
        page.paragraph(
            "The score says about how many times further a label is from a fit to the other "
            "frames than was to be expected. An extreme frame can score high with a sound label."
        )
        headings = ["Label score", "Energy error (eV/atom)", "Force error (eV/Å)", "Flags"]
        add_table(page, "suspects", suspects, [*IN_EVERY_TABLE, *headings])


def _above(values: np.ndarray, limit: float) -> np.ndarray:
    """The places of the values above a limit, with the highest first."""
    places = np.flatnonzero(values > limit)
    return places[np.argsort(-values[places], kind="stable")]
