"""From a few structures to a checked potential, in rounds of labelling, fitting and dynamics."""

import inspect
from types import UnionType
from typing import TYPE_CHECKING, Any

from torchdpp.cli.options import LEVEL_HELP, MODEL_HELP, Parser, load_config
from torchdpp.cli.select import KSPACING_HELP

if TYPE_CHECKING:
    from torchdpp.structures.reading import PoolLike

_TEXT, _CLASS = (str, "a name or a path"), (str | dict, "a name, or class_path and init_args")
# A flag takes the place of its rival in a config.
RIVALS = {
    "template": "calculator",
    "calculator": "template",
    "atoms_per_round": "labels_per_round",
    "labels_per_round": "atoms_per_round",
}
KINDS_OF_VALUE: dict[str, tuple[type | UnionType, str]] = {
    **dict.fromkeys(("output", "template", "format", "level"), _TEXT),
    **dict.fromkeys(("calculator", "model", "method"), _CLASS),
    "structures": (str | dict | list, "paths, or class_path and init_args of a builder"),
    "labelled": (str | list, "one or more paths"),
    "descriptor": (str | dict | list, "one or more models"),
    "trainer": (dict, "the keys and values of a Trainer"),
    "skip_unfinished": (bool, "true or false"),
}


def run(command: str, arguments: list[str]) -> None:
    parser = Parser(command, f"{__doc__} {MODEL_HELP}")
    add = parser.add_argument
    add("start", nargs="*", metavar="STRUCTURE", help="files such as Al.cif or POSCAR")
    add("--calculator", metavar="MODEL", help="what gives the labels, such as emt or sevennet")
    add("--config", metavar="YAML", help="arguments of torchdpp.learn, which flags override")
    add("-o", "--output", metavar="DIR", help="the run's folder; an existing run is resumed")
    add("--structures", nargs="+", metavar="FILE", help="the same as STRUCTURE")
    add(
        "--type-map",
        nargs="+",
        metavar="EL",
        help="the elements of atom types 1, 2, ..., for files that only number them",
    )
    add("--labelled", nargs="+", metavar="FILE", help="labelled frames to start from")
    add(
        "--template",
        metavar="DIR",
        help="your DFT input and job script, in place of a calculator; each round then writes "
        "its jobs and stops",
    )
    add(
        "--format",
        metavar="NAME",
        help="the ASE format of the jobs' structures, for a code other than VASP, pw.x and CP2K",
    )
    add("--kspacing", type=float, metavar="PER_Å", help=KSPACING_HELP)
    add(
        "--skip-unfinished",
        action="store_true",
        default=None,
        help="go on without the jobs that are not run, cut short or missing",
    )
    add("--method", help="a method of select (default: auto), or grade, variance or committee")
    add(
        "--descriptor",
        nargs="+",
        metavar="MODEL",
        help="models whose features guide the choice, or ace (default: the current model)",
    )
    add("--level", choices=("frames", "sites", "forces"), help=LEVEL_HELP)
    add(
        "--min-distance",
        type=float,
        metavar="RATIO",
        help="leave out frames with two atoms closer than RATIO times the sum of their "
        "covalent radii",
    )
    add("--max-atoms", type=int, metavar="N", help="the largest cell to label (default: 32)")
    add(
        "--temperature",
        type=float,
        metavar="K",
        help="that of the hottest run of dynamics (default: twice a rough melting point)",
    )
    add(
        "--rounds",
        type=int,
        metavar="N",
        help="how many times to explore, label and fit (default: 5)",
    )
    add(
        "--atoms-per-round",
        type=int,
        metavar="N",
        help="how many atoms each round labels (default: 170, or two of the largest cells)",
    )
    add(
        "--labels-per-round",
        type=int,
        metavar="N",
        help="in place of --atoms-per-round: how many frames each round labels",
    )
    add("--steps", type=int, metavar="N", help="the steps in each run of dynamics (default: 120)")
    add("--seed", type=int, metavar="N", help="fixes every random choice (default: 0)")
    flags = vars(parser.parse_args(arguments))
    config, type_map = flags.pop("config"), flags.pop("type_map")
    flags["structures"] = [*flags.pop("start"), *(flags["structures"] or ())] or None
    settings = {} if config is None else load_config(config)
    for flag, rival in RIVALS.items():
        if flags[flag] is not None:
            settings.pop(rival, None)
    settings |= {key: value for key, value in flags.items() if value is not None}
    if config is None and "structures" not in settings:
        parser.error("name a structure to start from")
    from torchdpp import learn
    from torchdpp.cli.printing import say, saying_the_log
    from torchdpp.structures.reading import open_pool

    try:
        inspect.signature(learn).bind(**settings)
    except TypeError as error:
        raise ValueError(f"{config}: {error}.") from error
    _check_types(settings, config)
    settings["structures"] = _structures(settings["structures"])
    for key in ("structures", "labelled"):
        if type_map is not None and settings.get(key) is not None:
            settings[key] = open_pool(settings[key], type_map=type_map)
    with saying_the_log():
        history = learn(**settings)
    if "waiting" not in history[-1] or len(history) > 1:
        say(f"The potential is {settings['output']}/last.ckpt, with labelled.extxyz beside it.")


def _check_types(settings: dict[str, object], config: str) -> None:
    """Numbers are checked by ``learn`` itself, with their ranges."""
    for key, value in settings.items():
        kinds, in_words = KINDS_OF_VALUE.get(key, (object, ""))
        if value is not None and not isinstance(value, kinds):
            raise ValueError(f"{config}: {key} must be {in_words}, not {value!r}.")


def _structures(entry: str | dict[str, Any] | list) -> "PoolLike":
    """Paths, or entries that call a builder like ``ase.build.bulk`` and ``repeat`` the cell."""
    from torchdpp.storage.class_paths import instantiate

    entries: list = entry if isinstance(entry, list) else [entry]
    if not all(isinstance(item, dict) for item in entries):
        return entries
    builders = [{key: value for key, value in item.items() if key != "repeat"} for item in entries]
    return [
        instantiate(spec).repeat(item.get("repeat", 1))
        for spec, item in zip(builders, entries, strict=True)
    ]
