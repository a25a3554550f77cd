"""Options that mean the same in every command."""

import argparse
from typing import TYPE_CHECKING, NoReturn

from torchdpp.storage.configs import load_config

if TYPE_CHECKING:
    from torchdpp.structures.reading import ReadingOptions

MODEL_HELP = (
    "A MODEL is chgnet, sevennet or mace, each with an optional :VARIANT or :PATH, or one of our "
    "checkpoints. A MACE file is a pickle, which can run code, so it is opened only when you name "
    "it as mace:PATH. The same holds for the files of the other two."
)
LEVEL_HELP = (
    "what selection looks at: each frame's mean, each atom, or also what forces would teach"
)
SEED_HELP = "fixes every random choice (default: 0)"


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str, description: str | None) -> None:
        super().__init__(f"torchdpp {command}", description=description, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")

    def parse_with_config(self, arguments: list[str]) -> argparse.Namespace:
        """A YAML file's keys are the options' names, with underscores. Flags override them."""
        self.add_argument("--config", metavar="YAML", help="a file of these options")
        options = self.parse_args(arguments)
        if options.config is not None:
            settings = load_config(options.config)
            if unknown := sorted(set(settings) - set(vars(options))):
                raise ValueError(f"{options.config}: unknown key {unknown[0]!r}.")
            self.set_defaults(**settings)
            options = self.parse_args(arguments)
        return options


def add_reading(parser: Parser) -> None:
    group = parser.add_argument_group("reading")
    group.add_argument(
        "--input-format",
        metavar="NAME",
        help="the ASE format of the input, if it is not recognised",
    )
    group.add_argument(
        "--type-map",
        nargs="+",
        metavar="EL",
        help="the elements of atom types 1, 2, ..., for files that only number them",
    )
    group.add_argument("--skip-invalid", action="store_true", help="leave out and list bad frames")
    group.add_argument(
        "--units",
        metavar="NAME",
        help="the units of files that state none: atomic, a LAMMPS style such as real, "
        "or a length and an energy, as in 'bohr eV'",
    )
    group.add_argument(
        "--cell",
        nargs="+",
        type=float,
        metavar="X",
        help="the cell of frames that have none, in Å: 1 or 3 lengths, 3 lengths and 3 angles, "
        "or 3 vectors",
    )
    group.add_argument(
        "--frames", metavar="START:STOP:STEP", help="read only these frames of each file of POOL"
    )
    group.add_argument(
        "--head",
        metavar="NAME",
        help="read only the frames of this MACE head (level of theory); all mixes them",
    )
    for kind in ("energy", "forces", "stress"):
        group.add_argument(
            f"--{kind}-key", metavar="KEY", help=f"the key that holds the {kind} label"
        )


def pool_reading(options: argparse.Namespace) -> "ReadingOptions":
    return {**reading(options), "frames": options.frames}


def reading(options: argparse.Namespace) -> "ReadingOptions":
    """For files other than the pool, which are read whole."""
    return {
        "format": options.input_format,
        "type_map": options.type_map,
        "skip_invalid": options.skip_invalid,
        "energy_key": options.energy_key,
        "forces_key": options.forces_key,
        "stress_key": options.stress_key,
        "units": options.units,
        "cell": options.cell,
        "head": options.head,
    }
