"""The ``torchdpp`` command. Nothing heavy is imported until a subcommand runs."""

import logging
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from torchdpp.cli.options import is_first_rank
from torchdpp.version import __version__

# In the order of the loop, and then those that stand beside it. Each has its module and summary.
COMMANDS = {
    "generate": ("generate", "make a pool of candidates from a few crystals or molecules"),
    "cut": ("cut", "cut cells that DFT can label out of large simulations"),
    "inspect": ("inspect", "find absurd cells, copies, novel frames and wrong labels"),
    "select": ("select", "choose the frames worth labelling, and write their DFT jobs"),
    "gather": ("gather", "collect the labels of finished DFT jobs"),
    "relabel": ("relabel", "label a pool with a pretrained model, corrected on a few true labels"),
    "fit": ("lightning", "train a potential on labelled frames"),
    "validate": ("lightning", "errors of a checkpoint on the validation frames"),
    "test": ("lightning", "errors of a checkpoint on the test frames"),
    "predict": ("lightning", "write a checkpoint's predictions as extended XYZ"),
    "probe": ("probe", "say whether a potential can be trusted, and what would mend it"),
    "export": ("export", "write a potential for LAMMPS, or for its own package"),
    "learn": ("learn", "go round this loop by itself, from a crystal to a checked potential"),
    "compare": ("compare", "measure what each method of selection gains on labelled frames"),
    "demo": ("demo", "a short comparison on the Hf-O set that ships with torchdpp"),
    "configs": ("listing", "list or print the configs that ship with torchdpp"),
    "cache": ("listing", "show or clear the descriptor cache"),
}


def main(arguments: Sequence[str] | None = None) -> int:
    command, *rest = (sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "--version"):
        listing = "\n".join(f"  {name:<9} {summary}" for name, (_, summary) in COMMANDS.items())
        usage = f"usage: torchdpp COMMAND [--help] ...\n\n{listing}"
        print(__version__ if command == "--version" else usage)
        return 0
    if "" not in sys.path:
        sys.path.append("")  # so that a class path can name a module in the working folder
    handler, log = logging.StreamHandler(), logging.getLogger("torchdpp")
    log.addHandler(handler)
    log.setLevel(logging.INFO if is_first_rank() else logging.ERROR)
    try:
        if command not in COMMANDS:
            raise ValueError(f"Unknown command {command!r}. Choose from: {', '.join(COMMANDS)}.")
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: log.warning(f"warning: {message}")
            module = import_module(f"torchdpp.cli.{COMMANDS[command][0]}")
            return module.run(command, rest) or 0
    except (ValueError, OSError) as error:
        if os.environ.get("TORCHDPP_DEBUG"):
            raise
        message = "".join(c if c.isprintable() else " " for c in str(error))
        print(f"torchdpp: error: {message}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("torchdpp: interrupted", file=sys.stderr)
        return 130
    finally:
        log.removeHandler(handler)
