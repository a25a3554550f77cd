"""Measure what each method gains on labelled frames. Run it again to resume or extend it."""

import argparse
import csv
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from torchdpp.cli.options import (
    SEED_HELP,
    Parser,
    add_choice,
    add_reading,
    caching,
    checked_device,
    choice_options,
    pool_reading,
    reading,
)

if TYPE_CHECKING:
    from torchdpp.comparison.compare import Methods

Value = TypeVar("Value")


def build_parser() -> Parser:
    parser = Parser("compare", __doc__)
    add = parser.add_argument
    add("pool", nargs="*", metavar="POOL", help="files, globs or folders of labelled structures")
    add("-o", "--output", metavar="DIR", help="the folder for results.csv and report.html")
    add(
        "--method",
        nargs="+",
        metavar="M",
        help="any of auto, dpp, random, kmeans, maxvol, greedy, fps and entropy, or class paths "
        "(default: random, auto and, where the judge is quick, a few rivals)",
    )
    add(
        "-k",
        nargs="+",
        metavar="N",
        help="the subsets' sizes in frames, or budgets with --cost; d is the size of the basis "
        "(default: three or four sizes that suit the pool and the judge)",
    )
    add("--methods", nargs="+", dest="method", help=argparse.SUPPRESS)
    add("--sizes", nargs="+", dest="k", help=argparse.SUPPRESS)
    parser.set_defaults(methods=None, sizes=None)  # A config may use these names too.
    add(
        "--forecast",
        metavar="MODEL",
        help="use this model's labels in place of true ones, so that the pool needs none",
    )
    add(
        "--trials",
        type=int,
        metavar="T",
        help="how many seeds of each method and size "
        "(default: 3 for the network and for fine-tuning, or else 5)",
    )
    add("--cost", metavar="COST", help="plot against atoms, atoms^3 or a per-frame key")
    add("--test", nargs="+", metavar="FILE", help="labelled structures to transfer to")
    add(
        "--val-fraction",
        type=float,
        default=0.33,
        metavar="F",
        help="the share of each group (config_type) that measures the errors (default: 0.33)",
    )
    add("--seed", type=int, default=0, help=SEED_HELP)
    add(
        "--target",
        type=float,
        metavar="RMSE",
        help="say how many labels reach this error, in meV/Å (or meV/atom for energies); "
        "a forecast gives only a lower limit",
    )
    add(
        "--detail-sizes",
        nargs="+",
        default=[],
        metavar="N",
        help="sizes at which the report shows what the subsets hold",
    )
    add = parser.add_argument_group("the model that is trained on each subset").add_argument
    add(
        "--judge",
        choices=("network", "linear"),
        help="a quick network on energies and forces, or linear ACE. The default is the network if "
        "the frames have forces, unless --train-on energies, a basis or a ridge is given",
    )
    add(
        "--ridge",
        nargs="+",
        default=["auto"],
        metavar="R",
        help="auto, or a number; 0 is plain least squares",
    )
    add(
        "--model",
        type=_structured,
        metavar="MODEL",
        help="in place of --judge: a pretrained model such as sevennet, which is fine-tuned on "
        "each subset; a config of fit such as mpnn; a class path; or YAML with "
        "class_path and init_args",
    )
    add(
        "--trainer",
        type=_structured,
        metavar="YAML",
        help="its Trainer's arguments, like '{max_steps: 2000}'",
    )
    add(
        "--batch-size",
        type=int,
        metavar="N",
        help="frames in each of its batches (default: its config's, or else 4)",
    )
    add_choice(
        parser, "with --forecast, another model to guide the choice; alone, it means --forecast"
    )
    add_reading(parser)
    return parser


def _structured(text: str) -> object:
    import yaml

    try:
        return yaml.safe_load(text)
    except yaml.YAMLError as error:
        raise ValueError(text) from error


def _listed(value: Value | list[Value]) -> list[Value]:
    """A config may give one value where the command line gives a list."""
    return value if isinstance(value, list) else [value]


def run(command: str, arguments: list[str]) -> None:
    options = build_parser().parse_with_config(arguments)
    if not options.pool or options.output is None:
        raise ValueError(
            "Name the labelled files, and a folder with -o. See torchdpp compare --help."
        )
    if not isinstance(options.trainer or {}, dict):
        raise ValueError("--trainer takes keys and values, like '{max_steps: 2000}'.")
    # These load torch, which --help should not wait for.
    from torchdpp import compare, read
    from torchdpp.cli.printing import progress, say
    from torchdpp.numerics.checks import real_number

    methods = _methods(options.methods if options.method is None else options.method)
    sizes = options.sizes if options.k is None else options.k
    pool = read(options.pool, **pool_reading(options))
    test = None if options.test is None else read(options.test, **reading(options))
    given = None if options.given is None else read(options.given, **reading(options))
    for frames in (pool, test, given):
        for problem in () if frames is None else frames.skipped:
            say(f"Left out {problem}.")
    answer = compare(
        pool,
        options.output,
        methods,
        sizes,
        options.trials,
        forecast=options.forecast,
        test=test,
        cost=options.cost,
        val_fraction=options.val_fraction,
        seed=options.seed,
        descriptor=options.descriptor,
        features=options.features,
        given=given,
        level=options.level,
        ridges=[
            None if r in ("auto", None) else real_number("ridge", r, zero=True)
            for r in _listed(options.ridge)
        ],
        train_on=options.train_on,
        judge=options.judge,
        model=options.model,
        trainer=options.trainer,
        batch_size=options.batch_size,
        detail_sizes=_listed(options.detail_sizes),
        target=options.target,
        cache=caching(options),
        device=checked_device(options.device),
        meter=progress,
        **choice_options(options),
    )
    _print_medians(Path(options.output, "summary.csv"))
    say("Does curation pay?")
    for line in answer.split("\n"):
        say(f"  {line}")
    say(f"Report: {Path(options.output, 'report.html')}")


def _methods(methods: str | list[str] | dict[str, Any] | None) -> "Methods | None":
    """Names, class paths, or from a config a mapping from names of one's own to either."""
    from torchdpp.selectors.dispatch import as_selector

    if isinstance(methods, dict | None):
        return methods
    return [
        as_selector({"class_path": method} if isinstance(method, str) and "." in method else method)
        for method in _listed(methods)
    ]


def _print_medians(summary: Path) -> None:
    from torchdpp.cli.printing import table

    with summary.open(encoding="utf-8", newline="") as file:
        *rows, whole = csv.DictReader(file)
    shown = {"energy_rmse": "energy RMSE (meV/atom)", "force_rmse": "force RMSE (meV/Å)"}
    shown = {key: heading for key, heading in shown.items() if key in whole}
    lines = []
    for row in [*sorted(rows, key=lambda row: float(row["size"])), whole]:
        spent = [f"{float(row[key]):,.0f}" for key in ("frames", "atoms")]
        lines.append((row["method"], *spent, *(f"{1e3 * float(row[key]):,.1f}" for key in shown)))
    table(("medians", "frames", "atoms", *shown.values()), lines)
