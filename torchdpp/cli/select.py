"""Choose the frames worth labelling, and write them as they came."""

import argparse
import os
from collections import Counter
from typing import TYPE_CHECKING

from torchdpp.cli.options import Parser, add_describing, add_reading

if TYPE_CHECKING:
    from torchdpp.cli.selecting import Selection

SHOWN_GROUPS = 40


def build_parser() -> Parser:
    parser = Parser("select", __doc__)
    add = parser.add_argument
    add("pool", nargs="+", metavar="POOL", help="files, globs or folders of structures")
    add("-k", type=int, metavar="N", help="how many frames")
    add("-o", "--output", required=True, metavar="OUT", help="a file, or a new folder ending in /")
    add(
        "--method", default="auto", help="auto, dpp, random, kmeans, maxvol, greedy, fps or entropy"
    )
    add("--seed", type=int, default=0)
    add("--given", nargs="+", metavar="FILE", help="structures that are labelled already")
    add("--budget", type=float, metavar="B", help="in place of -k: the cost to spend")
    add("--cost", metavar="COST", help="atoms (the default), atoms^3, or a per-frame key")
    add("--weights", metavar="KEY", help="a per-frame quality score, for dpp")
    add("--min-per-group", type=int, default=0, metavar="N", help="frames from each config_type")
    add(
        "--min-distance",
        type=float,
        metavar="RATIO",
        help="leave out frames with two atoms closer "
        "than this share of their covalent radii's sum, such as 0.6",
    )
    add("--train-on", choices=("energies", "forces"), default="energies", help="sets --level")
    add("--level", choices=("frames", "sites", "forces"), help="what selection looks at")
    add = parser.add_argument_group("more output").add_argument
    add("--format", metavar="NAME", help="an ASE format for OUT and --rest")
    add("--indices", metavar="FILE", help="the chosen zero-based frame numbers, one a line")
    add("--rest", metavar="FILE", help="the frames that were not chosen")
    add("--report", metavar="FILE", help="an HTML page on the selection")
    add = add_describing(parser).add_argument
    add("--descriptor", nargs="+", metavar="CKPT", help="checkpoints whose features to use, or ace")
    add("--descriptor-class", metavar="CLASS", help="module.Name of a checkpoint's own model")
    add("--layer", metavar="NAME", help="the layer of that model to read")
    add("--features", metavar="FILE", help="a row for each frame or atom: .npy, .pt or .csv")
    add("--given-features", metavar="FILE", help="with --features: the labelled rows")
    add("--features-key", nargs="+", metavar="KEY", help="per-frame or per-atom arrays in the pool")
    add_reading(parser)
    return parser


def run(command: str, arguments: list[str]) -> None:
    options = build_parser().parse_args(arguments)
    if (options.k is None) == (options.budget is None):
        raise ValueError("Give either -k or --budget.")
    if options.cost is not None and options.budget is None:
        raise ValueError("--cost needs --budget.")
    from torchdpp.cli.outputs import check_outputs, write_outputs
    from torchdpp.cli.selecting import choose, launched_ranks

    check_outputs(options)
    with launched_ranks(options.device) as ranks:
        selection = choose(options, ranks)
    if os.environ.get("RANK", "0") == "0":
        write_outputs(options, selection)
        _summarise(options, selection)


def _summarise(options: argparse.Namespace, selection: "Selection") -> None:
    from torchdpp.cli.printing import say, table

    pool, chosen = selection.pool, selection.pool[selection.indices]
    for problem in selection.left_out:
        say(f"Left out {problem}.")
    say(
        f"Pool: {len(pool):,} frames and "
        f"{pool.atom_counts.sum():,} atoms of {', '.join(pool.elements)}"
    )
    say("Settings: " + ", ".join(f"{key}={value}" for key, value in selection.settings.items()))
    before, after = Counter(pool.groups), Counter(chosen.groups)
    if set(before) != {""}:
        rows = [
            (
                name or "(none)",
                f"{count:,}",
                f"{count / len(pool):.1%}",
                after[name],
                f"{after[name] / len(chosen):.1%}",
            )
            for name, count in before.most_common(SHOWN_GROUPS)
        ]
        table(("config_type", "pool", "share", "chosen", "share"), rows)
        if len(before) > SHOWN_GROUPS:
            say(f"... and {len(before) - SHOWN_GROUPS} smaller sets")
    say(f"Chose {len(chosen):,} frames and {chosen.atom_counts.sum():,} atoms: {options.output}")
