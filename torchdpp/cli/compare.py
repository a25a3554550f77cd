"""Measure what each method gains on labelled frames. Run it again to resume or extend it."""

import csv
from pathlib import Path
from typing import Any

from torchdpp.cli.options import (
    Parser,
    ace_from,
    add_describing,
    add_reading,
    checked_device,
    reading,
)


def build_parser() -> Parser:
    parser = Parser("compare", __doc__)
    add = parser.add_argument
    add("pool", nargs="*", metavar="POOL", help="files, globs or folders of labelled structures")
    add("-o", "--output", metavar="DIR", help="the folder for results.csv and report.html")
    add("--methods", nargs="+", default=["random", "kmeans", "maxvol", "dpp", "auto"], metavar="M")
    add(
        "--sizes",
        nargs="+",
        metavar="N",
        help="frames, or budgets with --cost; d is the basis size",
    )
    add("--trials", type=int, default=5, metavar="T")
    add("--cost", metavar="COST", help="plot against atoms, atoms^3 or a per-frame key")
    add("--test", nargs="+", metavar="FILE", help="labelled structures to transfer to")
    add(
        "--val-fraction", type=float, default=0.33, metavar="F", help="held out of each config_type"
    )
    add("--seed", type=int, default=0)
    add("--detail-sizes", nargs="+", default=[], metavar="N", help="where subsets are examined")
    add = parser.add_argument_group("model (by default, a linear fit to energies)").add_argument
    add(
        "--ridge",
        nargs="+",
        default=["auto"],
        metavar="R",
        help="auto, or a number; 0 is plain least squares",
    )
    add("--train-on", choices=("energies", "forces"), default="energies")
    add(
        "--model",
        type=_structured,
        metavar="CLASS",
        help="a Lightning model's class path, or YAML with class_path and init_args",
    )
    add(
        "--trainer",
        type=_structured,
        metavar="YAML",
        help="its Trainer's arguments, like '{max_steps: 2000}'",
    )
    add("--batch-size", type=int, default=4, metavar="N", help="of its training")
    add_describing(parser)
    add_reading(parser)
    return parser


def _structured(text: str) -> Any:
    import yaml

    try:
        return yaml.safe_load(text)
    except yaml.YAMLError as error:
        raise ValueError(text) from error


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def run(command: str, arguments: list[str]) -> None:
    options = build_parser().parse_with_config(arguments)
    if not options.pool or options.output is None:
        raise ValueError(
            "Name the labelled files, and a folder with -o. See torchdpp compare --help."
        )
    from torchdpp import compare, read
    from torchdpp.cli.printing import progress, say, table
    from torchdpp.numerics.checks import real_number
    from torchdpp.selectors.dispatch import as_selector
    from torchdpp.storage.class_paths import instantiate
    from torchdpp.study.comparison import default_basis

    methods = options.methods
    if isinstance(methods, dict):
        methods = {
            name: instantiate(m) if isinstance(m, dict) else m for name, m in methods.items()
        }
    else:
        methods = [as_selector(instantiate(m) if "." in str(m) else m) for m in _listed(methods)]
    if not isinstance(options.trainer or {}, dict):
        raise ValueError("--trainer takes keys and values, like '{max_steps: 2000}'.")
    pool = read(options.pool, **reading(options))
    test = None if options.test is None else read(options.test, **reading(options))
    for problem in pool.skipped + ([] if test is None else test.skipped):
        say(f"Left out {problem}.")
    answer = compare(
        pool,
        options.output,
        methods,
        None if options.sizes is None else _listed(options.sizes),
        options.trials,
        test=test,
        cost=options.cost,
        val_fraction=options.val_fraction,
        seed=options.seed,
        descriptor=ace_from(options, default_basis(pool, options.train_on == "forces")),
        ridges=[
            None if r in ("auto", None) else real_number("ridge", r, zero=True)
            for r in _listed(options.ridge)
        ],
        train_on=options.train_on,
        model=options.model,
        trainer=options.trainer,
        batch_size=options.batch_size,
        detail_sizes=_listed(options.detail_sizes),
        cache=not options.no_cache,
        device=checked_device(options.device),
        meter=progress,
    )
    with Path(options.output, "summary.csv").open(encoding="utf-8", newline="") as file:
        *rows, whole = csv.DictReader(file)
    errors: dict[str, dict[str, str]] = {}
    for row in rows:
        errors.setdefault(row["method"], {})[row["size"]] = (
            f"{1e3 * float(row['energy_rmse']):,.1f}"
        )
    say(
        f"Median validation RMSE in meV/atom, by size. "
        f"The whole pool gives {1e3 * float(whole['energy_rmse']):.1f}."
    )
    table(
        ("method", *next(iter(errors.values()))),
        [(name, *own.values()) for name, own in errors.items()],
    )
    say(answer)
    say(f"Report: {Path(options.output, 'report.html')}")
