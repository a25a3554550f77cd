"""Collect the labels of the jobs that are done, and say what became of the others."""

from typing import TYPE_CHECKING

from torchdpp.cli.options import Parser

if TYPE_CHECKING:
    from torchdpp.labelling.jobs.gathering import Gathered


def build_parser() -> Parser:
    parser = Parser("gather", __doc__)
    add = parser.add_argument
    add("jobs", nargs="+", metavar="JOBS", help="folders of jobs for VASP, pw.x or CP2K")
    add("-o", "--output", required=True, metavar="OUT", help="a file for the labelled frames")
    add("--retry", metavar="FILE", help="a file for the frames that still lack a label")
    return parser


def run(command: str, arguments: list[str]) -> None:
    options = build_parser().parse_args(arguments)
    # These load torch, which --help should not wait for.
    from torchdpp import gather
    from torchdpp.cli.outputs import label_keys_in_words
    from torchdpp.cli.printing import say

    gathered = gather(options.jobs, options.output, retry=options.retry)
    for line in gathered.summary():
        say(line)
    if options.retry is not None:
        say(_retry_in_words(gathered, options.retry))
    if len(gathered.frames) == 0:
        raise ValueError(f"No job gave a label, so {options.output} was not written.")
    say(f"Gathered {len(gathered.frames):,} labelled frames: {options.output}")
    say(label_keys_in_words(options.output, {}))


def _retry_in_words(gathered: "Gathered", path: str) -> str:
    if len(gathered.retry) == 0:
        return f"Nothing is left to try again, so there is no {path}."
    return f"Frames left to try again: {len(gathered.retry):,}, in {path}"
