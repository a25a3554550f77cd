"""Options that mean the same in every command."""

import argparse
import os
from typing import TYPE_CHECKING, NoReturn, cast

from torchdpp.storage.configs import load_config

if TYPE_CHECKING:
    from torchdpp.curation.settings import ChoiceOptions
    from torchdpp.descriptors.cache import Caching
    from torchdpp.structures.reading import ReadingOptions

MODEL_HELP = (
    "A MODEL is chgnet, sevennet or mace, each with an optional :VARIANT or :PATH, or one of our "
    "checkpoints. A MACE file is a pickle, which can run code, so it is opened only when you name "
    "it as mace:PATH. The same holds for the files of the other two."
)
LEVEL_HELP = (
    "what selection looks at: each frame's mean descriptor, or each atom's; forces means sites "
    "(default: sites for auto, or else frames)"
)
SEED_HELP = "fixes every random choice (default: 0)"
GIVEN_HELP = "structures that are labelled already; the choice looks for what they lack"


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
        "--frames",
        metavar="START:STOP:STEP",
        help="read only these frames of each main input file, as in ::10 for every tenth",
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


def is_first_rank() -> bool:
    """Only the first rank prints and writes. Lightning's own launcher sets no ``RANK``."""
    return os.environ.get("RANK", os.environ.get("LOCAL_RANK", "0")) == "0"


def add_choice(parser: Parser, teacher_help: str, with_given: bool = True) -> None:
    add = parser.add_argument_group("what to choose for").add_argument
    add(
        "--train-on",
        choices=("energies", "forces"),
        help="the labels to choose for; forces means both, and is the default of auto",
    )
    add("--level", choices=("frames", "sites", "forces"), help=LEVEL_HELP)
    if with_given:
        add("--given", nargs="+", metavar="FILE", help=GIVEN_HELP)
    add(
        "--weights",
        metavar="KEY",
        help="the key of a per-frame score; the method dpp favours high scores",
    )
    add(
        "--min-per-group",
        type=int,
        default=0,
        metavar="N",
        help="first take so many frames of each group (config_type)",
    )
    add(
        "--keep",
        nargs="+",
        action="extend",
        metavar="KEY=VALUE",
        help="take every frame that matches, such as config_type=IsolatedAtom, and choose the "
        "others as if those were given; they come on top of a count, but out of a budget",
    )
    add(
        "--min-distance",
        type=float,
        metavar="RATIO",
        help="leave out frames with two atoms closer "
        "than this share of their covalent radii's sum, such as 0.6",
    )
    add_teacher(parser, teacher_help)
    group = parser.add_argument_group("descriptors (by default, an ACE basis that suits the pool)")
    add = group.add_argument
    add(
        "--cutoff",
        type=float,
        metavar="Å",
        help="how far each atom sees in ACE (default: from the pool's bond lengths)",
    )
    add(
        "--body-order",
        type=int,
        metavar="N",
        help="the most atoms in one term of ACE, with the central one (default: 4)",
    )
    add(
        "--degree",
        type=int,
        metavar="N",
        help="use the full ACE basis up to this polynomial degree",
    )
    add(
        "--descriptor",
        nargs="+",
        metavar="MODEL",
        help="models whose features replace ACE; list ace to use it too",
    )
    add(
        "--descriptor-class",
        metavar="CLASS",
        help="the class of a --descriptor checkpoint, as module.Name, if it is your own",
    )
    add(
        "--layer",
        metavar="NAME",
        help="the layer of a --descriptor checkpoint to take features from",
    )
    add(
        "--features",
        metavar="FILE",
        help="your own features, with a row for each frame or atom: .npy, .pt or .csv",
    )
    add(
        "--given-features",
        metavar="FILE",
        help="with --features: the rows that are labelled already",
    )
    add(
        "--features-key",
        nargs="+",
        metavar="KEY",
        help="use the pool's per-frame or per-atom arrays of these names as features",
    )
    add_device(parser)


def add_teacher(parser: Parser, purpose: str, required: bool = False) -> None:
    add = parser.add_argument_group("pretrained models", MODEL_HELP).add_argument
    add("--teacher", metavar="MODEL", required=required, help=purpose)
    add(
        "--max-force",
        type=float,
        metavar="F",
        help="with --teacher: set a frame aside as absurd if a predicted force is above this "
        "(default: 100 eV/Å)",
    )
    add(
        "--max-energy",
        type=float,
        metavar="E",
        help="with --teacher: set a frame aside as absurd if its predicted energy is this far "
        "from what is usual for its composition (default: 10 eV/atom)",
    )


def add_device(parser: Parser) -> None:
    add = parser.add_argument_group("computing").add_argument
    add("--no-cache", action="store_true", help="keep no descriptors or predictions on disk")
    add("--device", default="cpu", help="where to compute, such as cpu (the default) or cuda")


def choice_options(options: argparse.Namespace) -> "ChoiceOptions":
    """Each flag has the name of its setting."""
    from torchdpp.curation.settings import ChoiceOptions

    names = ChoiceOptions.__annotations__
    return cast(ChoiceOptions, {name: getattr(options, name) for name in names if name in options})


def caching(options: argparse.Namespace) -> "Caching":
    return False if options.no_cache else "auto"


def checked_device(name: str) -> str:
    import torch

    try:
        torch.zeros(1, device=name).cpu()
    except Exception as error:  # each backend has its own way to be absent
        raise ValueError(
            f"The device {name!r} cannot be used here: {str(error).splitlines()[0][:120]}"
        ) from error
    return name
