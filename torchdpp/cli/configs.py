"""List the configs that ship with torchdpp, or print one to start your own from."""

from torchdpp.cli.options import Parser
from torchdpp.storage.configs import find_config, shipped_configs


def run(command: str, arguments: list[str]) -> None:
    parser = Parser(command, __doc__)
    parser.add_argument("name", nargs="?", help="the config to print")
    name = parser.parse_args(arguments).name
    if name is not None:
        print(find_config(name).read_text(encoding="utf-8"), end="")
        return
    for path in sorted(shipped_configs().glob("*.yaml")):
        print(f"{path.stem:<20}{path.read_text(encoding='utf-8').splitlines()[0].lstrip('#')}")
