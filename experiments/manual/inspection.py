"""The tables of the page on ``inspect``."""

from statistics import mean

from experiments.manual.cells import SET_NAMES, Table, columns, ratio, rows_of

UNSEEN = {
    "Be": "the element Be",
    "Ta": "the element Ta",
    "N": "the element N",
    "gas": "the gas",
    "FCC": "fcc",
    "Liquid": "liquids",
    "Liquids": "liquids",
    "Surface": "surfaces",
    "Surface|GSF": "surfaces and stacking faults",
    "_FCC": "fcc Be",
    "_[FB]CC": "fcc and bcc Be",
    "_[FB]CC|StackFaults": "fcc and bcc Be, and stacking faults",
}


def novelty() -> Table:
    correlations = {
        "Forces": "spearman_forces",
        "Forces that are not zero": "where_forces_are_not_zero",
        "Energies": "spearman_energies",
    }
    errors = {
        "Force RMSE in meV/Å, covered": "force_rmse_covered",
        "Not covered": "force_rmse_not_covered",
    }
    return columns(
        "inspection/errors", {"Set": "set"} | correlations | errors, correlations.values()
    )


def unseen() -> Table:
    body = [
        [SET_NAMES[row["set"]], UNSEEN.get(row["unseen"], row["unseen"]), ratio(row["auroc"])]
        for row in rows_of("inspection/unseen")
    ]
    return [["Set", "The given frames lack", "AUROC"], *body]


def spoiled() -> Table:
    trials = {"all of W-Be": rows_of("inspection/whole")}
    for row in rows_of("inspection/labels"):
        teacher = "" if row["teacher"] == "none" else f", with `--teacher {row['teacher']}`"
        trials.setdefault(SET_NAMES[row["set"]] + teacher, []).append(row)
    table: Table = [["Frames", "Seeds", "Found in the top 3%", "Unspoiled frames flagged"]]
    for name, rows in trials.items():
        found, total = (
            sum(int(row[f"{kind}_{what}"]) for row in rows for kind in ("energy", "sign", "order"))
            for what in ("found", "spoiled")
        )
        flagged = mean(float(row["sound_flagged"]) for row in rows)
        table.append([name, str(len(rows)), f"{found} of {total}", f"{flagged:.1%}"])
    return table


TABLES = {"novelty": novelty, "unseen": unseen, "spoiled": spoiled}
