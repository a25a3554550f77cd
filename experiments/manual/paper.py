"""The tables of the page on the paper's claims."""

from functools import partial

from experiments.manual.cells import Table, rows_of


def in_mev(text: str) -> str:
    value = 1e3 * float(text)
    if value < 1e5:
        return f"{value:,.0f}"
    mantissa, exponent = f"{value:.0e}".split("e")
    return f"{mantissa} × 10<sup>{int(exponent)}</sup>"


def by_size(study: str, columns: dict[str, str]) -> Table:
    """A row for each method and each of these columns, whose words follow the method's name."""
    rows = [row for row in rows_of(f"paper/{study}/summary") if row["method"] != "whole pool"]
    sizes = dict.fromkeys(f"{int(row['size']):,}" for row in rows)
    table: Table = [["Frames", *sizes]]
    for column, words in columns.items():
        for method in dict.fromkeys(row["method"] for row in rows):
            errors = [in_mev(row[column]) for row in rows if row["method"] == method]
            table.append([method + words, *errors])
    return table


VALIDATION = {"energy_rmse": ""}
NO_RIDGE = {"energy_rmse_ridge_0": ", no ridge"}
TRANSFER = {"test_energy_rmse": ", on the pure elements"}
TABLES = {
    "paper_wbe": partial(by_size, "wbe_accuracy", VALIDATION | NO_RIDGE),
    "paper_transfer": partial(by_size, "wbe_transfer", TRANSFER),
    "paper_hfo": partial(by_size, "hfo", VALIDATION | TRANSFER),
    "paper_be": partial(by_size, "be", VALIDATION),
    "paper_hf": partial(by_size, "hf", VALIDATION),
}
