"""Say what is in a pool, what is repeated, what is covered and which labels are wrong."""

from torchdpp.cli.options import (
    MODEL_HELP,
    Parser,
    add_device,
    add_reading,
    caching,
    checked_device,
    pool_reading,
    reading,
)


def build_parser() -> Parser:
    parser = Parser("inspect", __doc__)
    add = parser.add_argument
    add("pool", nargs="+", metavar="POOL", help="files, globs or folders of structures")
    add(
        "-o",
        "--output",
        required=True,
        metavar="DIR",
        help="a folder for report.html, frames.csv, chemiscope.json.gz and novelty.extxyz",
    )
    add("--given", nargs="+", metavar="FILE", help="labelled structures, which may cover the pool")
    add = parser.add_argument_group("pretrained models", MODEL_HELP).add_argument
    add("--teacher", metavar="MODEL", help="a model whose predictions help to check the labels")
    add_device(parser)
    add_reading(parser)
    return parser


def run(command: str, arguments: list[str]) -> None:
    options = build_parser().parse_args(arguments)
    # These load torch, which --help should not wait for.
    from torchdpp import inspect, read
    from torchdpp.cli.printing import progress, say

    inspection = inspect(
        read(options.pool, **pool_reading(options)),
        options.output,
        given=None if options.given is None else read(options.given, **reading(options)),
        teacher=options.teacher,
        cache=caching(options),
        device=checked_device(options.device),
        meter=progress,
    )
    for question, answers in inspection.findings.items():
        say(question)
        for answer in answers:
            say(f"  {answer}")
    say(f"Wrote report.html, frames.csv, chemiscope.json.gz and novelty.extxyz in {options.output}")
