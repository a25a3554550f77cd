"""Rewrite the manual's tables from the experiments' own. A test checks that they agree.

Each table in the manual follows a line such as ``<!-- table: ace -->``.
"""

import re

from experiments.manual import crystal, cutting, finetuning, inspection, lammps, paper, results

MARKED_TABLE = re.compile(r"(?m)^(<!-- table: (\w+) -->\n)(?:\|.*\n)*")
TABLES = results.TABLES | crystal.TABLES | inspection.TABLES | lammps.TABLES | paper.TABLES
TABLES |= cutting.TABLES | finetuning.TABLES


def rewritten(text: str) -> str:
    def table(mark: re.Match[str]) -> str:
        heading, *body = TABLES[mark[2]]()
        lines = [f"| {' | '.join(row)} |\n" for row in (heading, *body)]
        return "".join([mark[1], lines[0], "|---" * len(heading) + "|\n", *lines[1:]])

    return MARKED_TABLE.sub(table, text)
