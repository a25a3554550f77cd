"""The tables of the page on ``cut``."""

from statistics import mean

from experiments.manual.cells import Table, figure, named, rows_of


def refits() -> Table:
    trials = rows_of("cutting/refits")
    errors = ["Before", "Random", "`cut`", "Floor"]
    table: Table = [["Case", "Unfamiliar", *errors, "`cut` over random"]]
    for case in dict.fromkeys(row["case"] for row in trials):
        own = [row for row in trials if row["case"] == case]
        before, random, cut, floor = (
            1000 * mean(float(row["unfamiliar_rmse"]) for row in own if row["centres"] == centres)
            for centres in ("none", "random", "cut", "floor")
        )
        texts = [figure(str(error)) for error in (before, random, cut, floor)]
        share = float(own[0]["unfamiliar_share"])
        table.append([case, f"{share:.0%}", *texts, f"{cut / random:.2g}"])
    return table


def cells() -> Table:
    """The least and the most over the cases."""
    rows = rows_of("cutting/cells")

    def span(key: str, digits: int, over: str | None = None) -> str:
        values = [float(row[key]) / (float(row[over]) if over else 1) for row in rows]
        return f"{min(values):.{digits}f} to {max(values):.{digits}f}"

    return [
        ["Of twenty cells", "Over the cases"],
        ["Median error of the centre's force (eV/Å)", span("median_force_gap", 4)],
        ["Largest such error", span("largest_force_gap", 3)],
        ["Median `core_radius` (Å)", span("median_core", 1)],
        ["Closest pair, over the frames'", span("closest", 2, "closest_in_frames")],
        ["Largest force, over the frames'", span("largest_force", 2, "largest_force_in_frames")],
        ["Median density, over the frame's in the same space", span("median_local_density", 2)],
        ["Least such density", span("least_local_density", 2)],
    ]


TABLES = {
    "cut_refits": refits,
    "cut_cells": cells,
    "cut_scale": named(
        "cutting/scale",
        atoms_per_frame="Atoms in a frame",
        frames="Frames",
        cpu_seconds="CPU seconds",
        peak_gigabytes="Peak memory (GB)",
    ),
    "cut_round": named(
        "cutting/one_round",
        potential="The potential",
        unfamiliar_rmse="RMSE on unfamiliar atoms (eV/Å)",
        rmse="RMSE on all atoms",
        largest_error="Largest error",
    ),
}
