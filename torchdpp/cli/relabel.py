"""Correct a pretrained potential on a few true labels, and label the rest of a pool with it."""

from torchdpp.cli.options import (
    Parser,
    add_device,
    add_reading,
    add_teacher,
    caching,
    checked_device,
    pool_reading,
    reading,
)


def build_parser() -> Parser:
    parser = Parser("relabel", __doc__)
    add = parser.add_argument
    add("pool", nargs="+", metavar="POOL", help="files, globs or folders of structures")
    add("--given", nargs="+", required=True, metavar="FILE", help="frames with true labels")
    add("-o", "--output", required=True, metavar="OUT", help="an extended XYZ file")
    add_teacher(parser, "the model that makes the stand-in labels", required=True)
    add_device(parser)
    add_reading(parser)
    return parser


def run(command: str, arguments: list[str]) -> None:
    options = build_parser().parse_args(arguments)
    # These load torch, which --help should not wait for.
    from torchdpp import read, relabel
    from torchdpp.cli.outputs import label_keys_in_words
    from torchdpp.cli.printing import progress, say, saying_the_log

    pool = read(options.pool, **pool_reading(options))
    given = read(options.given, **reading(options))
    for problem in pool.skipped + given.skipped:
        say(f"Left out {problem}.")
    with saying_the_log():
        relabel(
            pool,
            given,
            options.teacher,
            options.output,
            max_force=options.max_force,
            max_energy=options.max_energy,
            cache=caching(options),
            device=checked_device(options.device),
            meter=progress,
        )
    say(f"Wrote {options.output}")
    say(label_keys_in_words(options.output, {}))
