"""The page that ``torchdpp select --report`` writes, and the same map for chemiscope."""

from collections import Counter

import numpy as np
import torch
from ase.data import chemical_symbols, covalent_radii

from torchdpp.curation.prepared import PreparedPool
from torchdpp.curation.selection import Selection
from torchdpp.descriptors.novelty import (
    COVERED,
    Cover,
    Fingerprints,
    Novelty,
    novelty_from,
    site_distances,
)
from torchdpp.reports.coverage import add_coverage_curve, add_rates
from torchdpp.reports.explorer import PICKED, add_explorer, add_table, chemiscope_file
from torchdpp.reports.frames import MAP_CAPTION, OF_THE_MAP, Described, frame_explorer
from torchdpp.reports.page import Page
from torchdpp.reports.style import house_style
from torchdpp.structures.likely_forces import BONDED
from torchdpp.structures.neighbours import pool_edges
from torchdpp.structures.pool import Pool, geometry_chunks
from torchdpp.words import counted, listed

WHEN_PICKED, STANDS_FOR = "Novelty when picked", "Stands for"
ENOUGH = 0.9  # of the pool's frames covered
WORDS = OF_THE_MAP | {
    "Known frames": "The picks, and any given frames.",
    WHEN_PICKED: "A pick's novelty against the picks before it and any given frames.",
    STANDS_FOR: "How many covered frames have their most novel atom nearest to one of this pick's.",
    "Rate ÷ uniform": "A group's share of the picks, over its share of the pool.",
}
CHUNK_ATOMS = 20_000


class SelectionReport:
    """A selection that has been made. The pool's labels only colour the map."""

    def __init__(self, prepared: PreparedPool, selection: Selection) -> None:
        self.prepared, self.selection, self.picks = prepared, selection, selection.indices.numpy()
        meter, given_pool = prepared.store.meter, prepared.candidates.given
        own = Described.of(selection.pool, meter)
        given = None if given_pool is None else Described.of(given_pool, meter)
        self.sites, self.given = own.sites, None if given is None else given.sites
        self.novelty = Cover(self.sites, self.given).novelty(self.sites.take(self.picks))
        columns = {"Novelty": self.novelty.frames, "Most novel atom": self.novelty.atom}
        columns |= _pick_columns(prepared, self.picks, self.sites, self.given, self.novelty)
        interest = np.isfinite(columns["Pick"]).astype(float)
        self.explorer = frame_explorer(own, given, columns, ["Group", "Novelty"], interest)
        self.explorer.roles[self.picks] = PICKED

    def chemiscope(self) -> bytes:
        return chemiscope_file(self.explorer, self.novelty.atoms)[0]

    @torch.no_grad()
    def html(self, seconds: float) -> str:
        """``seconds`` is how long the selection took."""
        pool, picks, method = self.selection.pool, self.picks, self.prepared.selector.name
        share = float(np.mean(self.novelty.frames <= COVERED))
        who = "They" if self.given is None else "With the given frames, they"
        page = Page(
            "Selected frames",
            f"{method} chose {len(picks):,} of {counted(len(pool))}. {who} are "
            f"{'enough' if share >= ENOUGH else 'too few'} to cover {ENOUGH:.0%} of the pool: "
            f"they cover {share:.1%}.",
        )
        page.inputs({"Pool": pool, "Given frames": self.prepared.candidates.given})
        page.paragraph(
            f"The picks have {pool.atom_counts[picks].sum():,} of {pool.atom_counts.sum():,} "
            f"atoms. Choosing them took {seconds:.3g} s, descriptors included."
        )
        caption = f"{MAP_CAPTION} Novelty is what is left with the picks known."
        add_explorer(page, self.explorer, caption)
        page.heading("The picks")
        page.paragraph(
            "A method weighs its picks together, so the last column says what each one adds to "
            "those before it."
        )
        headings = ("Pick", "Frame", "Group", "Formula", WHEN_PICKED, STANDS_FOR, "Why")
        add_table(page, "picks", picks, headings)
        page.heading("Are the picks enough?")
        page.paragraph(_whether_enough(share))
        add_coverage_curve(page, self.sites, self.given, picks)
        page.heading("Groups")
        self._add_groups(page)
        page.heading("Settings")
        page.table(("Setting", "Value"), self.selection.settings.items())
        page.glossary(WORDS)
        return page.html()

    def _add_groups(self, page: Page) -> None:
        pool, picks, method = self.selection.pool, self.picks, self.prepared.selector.name
        drawn = len(picks) - len(self.prepared.candidates.kept)
        chances = self.prepared.inclusion_probabilities(drawn)
        exact, at = {} if chances is None else {method: chances}, f"{len(picks):,} frames"
        with house_style():
            rows = add_rates(page, "rates", pool.groups, {method: [picks]}, exact, at)
        taken = Counter(pool[picks].groups)
        page.table(
            ("Group", "Pool", "Chosen", "Rate ÷ uniform"),
            [(row[0] or "(none)", row[1], taken[str(row[0])], f"{row[3]:.2f}") for row in rows],
        )


def _whether_enough(share: float) -> str:
    limit = (
        "Coverage looks at geometry alone, and a potential can be useful well before its pool is "
        "covered. torchdpp compare measures how the error falls with the number of frames."
    )
    if share >= ENOUGH:
        return f"Yes, by coverage: only {1 - share:.1%} of the frames are still novel. {limit}"
    return (
        f"Not to cover the pool: {1 - share:.1%} of its frames are still novel. To cover "
        f"{ENOUGH:.0%} of them, select with --coverage {ENOUGH:g}, which finds the number. {limit}"
    )


def _pick_columns(
    prepared: PreparedPool,
    picks: np.ndarray,
    sites: Fingerprints,
    given: Fingerprints | None,
    afterwards: Novelty,
) -> dict[str, np.ndarray]:
    """What each pick adds, as ``[frames]``. ``afterwards`` is the novelty with all picks known."""
    chosen = sites.take(picks)
    distances, frames = site_distances(chosen, None, only_earlier=True)
    if given is not None:
        distances = np.minimum(distances, site_distances(chosen, given)[0])
    at_its_turn = novelty_from(chosen, distances, frames)
    is_served = (afterwards.frames <= COVERED) & (afterwards.nearest >= 0)
    is_served[picks] = False
    served = np.bincount(afterwards.nearest[is_served], minlength=len(picks))
    reasons = _reasons_for(prepared, picks, chosen, at_its_turn)
    columns = {name: np.full(len(sites), np.nan) for name in ("Pick", WHEN_PICKED, STANDS_FOR)}
    columns["Why"] = np.full(len(sites), "", dtype=object)
    values = (np.arange(1, len(picks) + 1), at_its_turn.frames, served, reasons)
    for column, of_picks in zip(columns.values(), values, strict=True):
        column[picks] = of_picks
    return columns


def _reasons_for(
    prepared: PreparedPool, picks: np.ndarray, chosen: Fingerprints, novelty: Novelty
) -> list[str]:
    """Why each pick is worth its label. A method gives no reason, so one is found afterwards.

    ``chosen`` are the picks' fingerprints, and ``novelty`` is what each had at its turn.
    """
    frames, given = prepared.pool[picks], prepared.candidates.given
    elements = set() if given is None else set(given.elements)
    groups, has_groups = set[str](), len(set(prepared.pool.groups)) > 1
    bonds, rules, reasons = _bonds_in_words(frames, novelty.atom), _rules(prepared, picks), []
    for place, group in enumerate(frames.groups):
        atoms = slice(chosen.starts[place], chosen.starts[place] + chosen.counts[place])
        symbols = [chemical_symbols[number] for number in chosen.numbers[atoms]]
        atom = f"atom {novelty.atom[place]} ({symbols[novelty.atom[place]]}), {bonds[place]}"
        if unseen := sorted(set(symbols) - elements):
            reason = f"It is the first with {listed(unseen)}."
        elif novelty.frames[place] > COVERED:
            new = (novelty.atoms[atoms] > COVERED).sum()
            reason = f"New surroundings for {new:,} of {counted(len(symbols), 'atom')}"
            reason += f", above all for {atom}." if new > 1 else f": {atom}."
        else:
            reason = f"It adds detail to what was covered, most at {atom}."
        if has_groups and group not in groups and not unseen:
            reason = f"It is its group's first pick. {reason}"
        elements.update(symbols)
        groups.add(group)
        reasons.append(rules.get(place, reason))
    return reasons


def _bonds_in_words(frames: Pool, atoms: np.ndarray) -> list[str]:
    """What one atom of each frame is bonded to. ``atoms`` are numbered within their frames."""
    texts = []
    for span, geometry in geometry_chunks(frames, CHUNK_ATOMS):
        radii = covalent_radii[geometry.numbers]
        edges = pool_edges(frames, geometry, span.start, BONDED * 2 * radii.max())
        lengths = np.linalg.norm(edges.vectors, axis=1)
        is_bond = lengths < BONDED * (radii[edges.centres] + radii[edges.neighbours])
        wanted = geometry.starts[:-1] + atoms[span]
        kept = np.flatnonzero(is_bond & np.isin(edges.centres, wanted))
        for centre in wanted:
            own = kept[edges.centres[kept] == centre]
            if len(own) == 0:
                texts.append("which has no bond")
                continue
            partners = Counter(chemical_symbols[z] for z in geometry.numbers[edges.neighbours[own]])
            names = listed([f"{count} {symbol}" for symbol, count in sorted(partners.items())])
            shortest = (
                f"{'at' if len(own) == 1 else 'with the nearest at'} {lengths[own].min():.2f}"
            )
            texts.append(f"bonded to {names} {shortest} Å")
    return texts


def _rules(prepared: PreparedPool, picks: np.ndarray) -> dict[int, str]:
    """The picks that a setting of the user's asked for, by their place."""
    curation, rules = prepared.curation, {}
    if curation.min_per_group:
        groups = np.asarray(prepared.pool.groups if curation.groups is None else curation.groups)
        taken = Counter[object]()
        for place, group in enumerate(groups[picks].tolist()):
            taken[group] += 1
            if taken[group] <= curation.min_per_group:
                rules[place] = "Its group needs it (--min-per-group)."
    for place in np.flatnonzero(np.isin(picks, prepared.candidates.kept)).tolist():
        rules[place] = "It is kept (--keep)."
    return rules
