"""The tables of the pages on fine-tuning and on pretrained potentials."""

from experiments.manual.cells import Table, by_set, named, ratio, row_with, rows_of

ARMS = {
    "Tuned": "tuned",
    "Its student": "student",
    "Tuned on random": "tuned_on_random",
    "As it comes": "as_it_comes",
    "Linear ACE": "linear",
    "Quick network": "quick",
    "Small MACE": "mace_from_scratch",
}
ERRORS = {
    "Force RMSE": "force_rmse",
    "Force MAE": "force_mae",
    "Energy RMSE": "energy_rmse",
    "Energy MAE": "energy_mae",
}
LABELS = {
    "auto": "Chosen by `auto`",
    "random": "At random",
    "one_group": "From one group",
    "smallest": "The smallest cells",
}


def arm(name: str, metric: str = "force_rmse") -> dict[str, str]:
    return row_with("finetuning/ratios", arm=name, metric=metric)


def sets() -> Table:
    """A cell is empty where no trial has been run."""
    rows = {heading: arm(name) for heading, name in ARMS.items() if arm(name)["trials"] != "0"}
    return [[cell.replace("nan", "") for cell in row] for row in by_set(rows)]


def errors() -> Table:
    table: Table = [["Model", *ERRORS, "Trials"]]
    for heading, name in ARMS.items():
        if arm(name)["all"] != "nan":
            ratios = [ratio(arm(name, metric)["all"]) for metric in ERRORS.values()]
            table.append([heading, *ratios, arm(name)["trials"]])
    return table


def truth() -> Table:
    table: Table = [
        [
            "True labels",
            "All frames",
            "The worst group",
            "Sets with an estimate",
            "Real error over it",
        ]
    ]

    def span(rows: list[dict[str, str]], key: str) -> str:
        figures = sorted((row[key] for row in rows), key=float)
        return " to ".join(dict.fromkeys(map(ratio, figures[:1] + figures[-1:])))

    for labels, heading in LABELS.items():
        rows = [row for row in rows_of("relabelling/truth") if row["labels"] == labels]
        told = [row for row in rows if row["can_tell"] == "1"]
        worst = ratio(max((row["worst_group_over_teacher"] for row in rows), key=float))
        count, real = f"{len(told)} of {len(rows)}", span(told, "real_over_printed")
        table.append([heading, span(rows, "over_teacher"), worst, count, real])
    return table


TABLES = {
    "finetuning_sets": sets,
    "finetuning_errors": errors,
    "forgetting": named(
        "finetuning/forgetting",
        model="Model",
        own_force_mae="Force MAE on acac",
        mptrj_force_mae="On other crystals",
        a="Si: a",
        c11="C11",
        c44="C44",
    ),
    "relabel_truth": truth,
}
