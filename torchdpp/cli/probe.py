"""Say whether a potential can be trusted, and write the frames that would mend it."""

import shlex
from pathlib import Path

from torchdpp.cli.options import (
    MODEL_HELP,
    SEED_HELP,
    Parser,
    add_reading,
    checked_device,
    pool_reading,
    reading,
)

MOST_ROWS = 20  # A longer table of errors is left to the page.


def build_parser() -> Parser:
    exits = "It exits with 0 if the potential is sound, with 1 if not, and with 2 for bad input."
    parser = Parser("probe", f"{__doc__} {exits} {MODEL_HELP}")
    add = parser.add_argument
    add("model", metavar="MODEL", help="the potential, such as run/last.ckpt, chgnet or emt")
    add(
        "structures",
        nargs="*",
        metavar="STRUCTURE",
        help="the crystals, slabs or molecules that it is meant for (default: what is typical of "
        "its training frames or of the test frames, or else each of its elements)",
    )
    add(
        "-o",
        "--output",
        required=True,
        metavar="DIR",
        help="a folder for report.html, probe.json and candidates.extxyz",
    )
    add(
        "--test",
        nargs="+",
        metavar="LABELLED",
        help="labelled frames, for errors by group, element and cell size",
    )
    add("--reference", metavar="MODEL", help="a model whose properties are shown beside these")
    add(
        "--temperature",
        type=float,
        metavar="K",
        help="the hottest that the potential must bear (default: about the melting point)",
    )
    add("--seed", type=int, default=0, help=SEED_HELP)
    add("--device", default="cpu", help="where to compute, such as cpu (the default) or cuda")
    add_reading(parser)
    return parser


def run(command: str, arguments: list[str]) -> int:
    options = build_parser().parse_intermixed_args(arguments)
    # These load torch, which --help should not wait for.
    from torchdpp import read
    from torchdpp.cli.printing import progress, say, table
    from torchdpp.inspection.probing.probe import probe
    from torchdpp.inspection.probing.results import CANDIDATES, RECORD, REPORT

    structures = read(options.structures, **pool_reading(options)) if options.structures else None
    test = read(options.test, **reading(options)) if options.test else None
    found = probe(
        options.model,
        structures,
        options.output,
        test=test,
        reference=options.reference,
        temperature=options.temperature,
        seed=options.seed,
        device=checked_device(options.device),
        meter=progress,
    )
    for line in (*found.verdict.lines(), found.source):
        say(line)
    for problem in (problem for pool in (structures, test) if pool for problem in pool.skipped):
        say(f"Left out {problem}.")
    for at in range(len(found.verdict.structures)):
        say("")
        table(*found.property_table(at))
    if found.errors is not None:
        say("")
        say(" ".join(filter(None, [found.errors.summary(), found.errors.limit])))
        for by, some in found.errors.tables.items():
            if 1 < len(some) <= MOST_ROWS:
                # The sentence has the units, and the page has room for more columns.
                headings, rows = found.error_table(by, without=("atoms", "their size (meV/Å)"))
                say("")
                table([heading.partition(" (")[0] for heading in headings], rows)
    say("")
    say(f"Wrote {REPORT} and {RECORD} in {options.output}")
    if found.candidates:
        path = shlex.quote(str(Path(options.output, CANDIDATES)))
        say(f"Wrote {len(found.candidates):,} frames that would mend it. Choose among them with:")
        say(f"  torchdpp select {path} --given TRAINING_FRAMES --budget 500 -o chosen.extxyz")
    return 0 if found.sound else 1
