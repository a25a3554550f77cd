"""Choose the frames worth labelling, and write them as they came."""

import argparse
import os
import shlex
import time
from collections import Counter
from typing import TYPE_CHECKING

from torchdpp.cli.options import (
    GIVEN_HELP,
    SEED_HELP,
    Parser,
    add_choice,
    add_reading,
    caching,
    checked_device,
    choice_options,
    is_first_rank,
    pool_reading,
    reading,
)

if TYPE_CHECKING:
    from torchdpp import Curation, Selection
    from torchdpp.cli.sharding import PoolCensus

SHOWN_GROUPS = 40
KSPACING_HELP = (
    "give each job its own mesh, with k-points at most this far apart (as VASP's KSPACING, "
    "such as 0.25); it replaces the template's k-points"
)
# With any of these options, every rank reads all frames.
NEED_THE_WHOLE_POOL = ("rest", "report", "chemiscope", "features", "coverage", "keep", "head")


def build_parser() -> Parser:
    parser = Parser("select", __doc__)
    parser.usage = "%(prog)s POOL... -k N -o OUT [--given FILE...] [more options]"
    add = parser.add_argument
    add("pool", nargs="+", metavar="POOL", help="files, globs or folders of structures")
    add("-k", type=int, metavar="N", help="how many frames to choose")
    add(
        "--budget",
        type=float,
        metavar="B",
        help="in place of -k: how many atoms to choose in all, or how much --cost to spend",
    )
    add(
        "-o",
        "--output",
        required=True,
        metavar="OUT",
        help="a file for the chosen frames, or a new folder ending in / for one DFT job each",
    )
    add("--given", nargs="+", metavar="FILE", help=GIVEN_HELP)
    add(
        "--target",
        nargs="+",
        metavar="FILE",
        help="structures that the model is meant for, such as a production run; the choice "
        "teaches the most about them, and they need no labels",
    )
    add(
        "--template",
        metavar="DIR",
        help="your input for VASP, pw.x or CP2K and your job script, to copy into each job of OUT/",
    )
    add("--report", metavar="FILE", help="write an HTML page that explains the selection")

    add = parser.add_argument_group("how to choose").add_argument
    add(
        "--method",
        default="auto",
        help="auto (the default), dpp, random, kmeans, maxvol, greedy, fps or entropy",
    )
    add("--seed", type=int, default=0, help=SEED_HELP)
    add(
        "--cost",
        metavar="COST",
        help="what --budget counts: atoms (the default), atoms^3, or a per-frame key",
    )
    add(
        "--coverage",
        type=float,
        metavar="F",
        help="in place of -k: choose as many frames as cover this share of the pool, such as 0.9",
    )
    add(
        "--shortlist",
        type=int,
        default=60_000,
        metavar="ATOMS",
        help="a pretrained model reads only about so many atoms of a larger pool "
        "(default: 60000); with 0 it reads them all",
    )
    add(
        "--skip-absurd",
        action="store_true",
        help="leave out the frames that inspect calls absurd: those with overlapping atoms, "
        "no bonds, or a crushed or nearly flat cell",
    )
    add_choice(parser, "a model whose predicted forces guide the choice", with_given=False)
    add = parser.add_argument_group("more output").add_argument
    add("--kspacing", type=float, metavar="PER_Å", help=KSPACING_HELP)
    add("--format", metavar="NAME", help="the format of OUT and --rest: one of ASE's, or mace")
    add("--indices", metavar="FILE", help="write the chosen zero-based frame numbers, one a line")
    add(
        "--config-weights",
        action="store_true",
        help="write each frame's weight for the loss as config_weight",
    )
    add("--rest", metavar="FILE", help="write the frames that were not chosen")
    add("--chemiscope", metavar="FILE", help="write a map of the pool for chemiscope, as .json.gz")
    add_reading(parser)
    return parser


def run(command: str, arguments: list[str]) -> None:
    options = build_parser().parse_args(arguments)
    if [options.k, options.budget, options.coverage].count(None) != 2:
        raise ValueError("Give either -k or --budget, or else --coverage.")
    if options.cost is not None and options.budget is None:
        raise ValueError("--cost needs --budget.")
    # These load torch, which --help should not wait for.
    from torchdpp import PreparedPool, read
    from torchdpp.cli.outputs import check_labels_survive, check_outputs, write_outputs
    from torchdpp.cli.printing import progress
    from torchdpp.cli.sharding import PoolCensus, launched_group, read_shard, warn_of_isolated_atoms
    from torchdpp.curation.candidates import warn_of_large_frames
    from torchdpp.curation.select_frames import draw_to_cover
    from torchdpp.numerics.ranks import Ranks

    template = check_outputs(options)
    with launched_group(options.device) as group:
        curation = _curation(options)
        shard = None
        if group is not None and not any(getattr(options, name) for name in NEED_THE_WHOLE_POOL):
            shard = read_shard(options.pool, pool_reading(options), Ranks(group))
        pool = read(options.pool, **pool_reading(options)) if shard is None else shard.pool
        census = PoolCensus.of(pool, None if shard is None else shard.ranks)
        check_labels_survive(options, pool)
        if template is not None:
            template.check(pool)
        start = time.perf_counter()
        prepared = PreparedPool(
            pool, curation, process_group=group, is_shard=shard is not None, meter=progress
        )
        if template is None:  # Jobs have this warning of their own.
            warn_of_large_frames(prepared.candidates.frames.atom_counts)
        if options.coverage is None:
            selection = prepared.draw(options.k, options.seed, budget=options.budget)
        else:
            selection = draw_to_cover(prepared, options.coverage, options.seed)
        if shard is not None:
            warn_of_isolated_atoms(selection, shard.ranks)
            selection = shard.gathered(selection, census)
    if is_first_rank():
        write_outputs(options, prepared, selection, time.perf_counter() - start, template)
        _summarise(options, selection, census)
        warn_of_isolated_atoms(selection)


def _curation(options: argparse.Namespace) -> "Curation":
    from torchdpp import Curation, read
    from torchdpp.curation.target import of_geometry

    target = options.target and read(options.target, **of_geometry(reading(options)))
    return Curation(
        options.method,
        train_on=options.train_on,
        level=options.level,
        given=None if options.given is None else read(options.given, **reading(options)),
        target=target,
        cost=None if options.budget is None else options.cost or "atoms",
        descriptor=options.descriptor,
        features=options.features,
        config_weights=options.config_weights,
        cache=caching(options),
        device=checked_device(options.device),
        **choice_options(options),
    )


def _summarise(options: argparse.Namespace, selection: "Selection", pool: "PoolCensus") -> None:
    from torchdpp.cli.outputs import label_keys_in_words
    from torchdpp.cli.printing import say, table

    chosen = selection.frames
    for problem in selection.left_out:
        say(f"Left out {problem}.")
    say(f"Pool: {pool.frames:,} frames and {pool.atoms:,} atoms of {', '.join(pool.elements)}")
    say("Settings: " + ", ".join(f"{key}={value}" for key, value in selection.settings.items()))
    before, after = pool.groups, Counter(chosen.groups)
    if set(before) != {""}:
        rows = [
            (
                name or "(none)",
                f"{count:,}",
                f"{count / pool.frames:.1%}",
                after[name],
                f"{after[name] / len(chosen):.1%}",
            )
            for name, count in before.most_common(SHOWN_GROUPS)
        ]
        table(("config_type", "pool", "share", "chosen", "share"), rows)
        if len(before) > SHOWN_GROUPS:
            say(f"... and {len(before) - SHOWN_GROUPS} smaller sets")
    say(f"Chose {len(chosen):,} frames and {chosen.atom_counts.sum():,} atoms: {options.output}")
    if os.path.isdir(options.output):
        say(f"When the jobs have run: torchdpp gather {shlex.quote(options.output)} -o new.extxyz")
    elif labels := label_keys_in_words(options.output, reading(options)):
        say(labels)
