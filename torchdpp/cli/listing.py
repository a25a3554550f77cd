"""``configs`` and ``cache``, which list what torchdpp ships and what it keeps."""

from torchdpp.cli.options import Parser
from torchdpp.storage.configs import find_config, shipped_configs

CONFIGS = "List the configs that ship with torchdpp, or print one to start your own from."
CACHE = (
    'Show or clear the descriptor cache. TORCHDPP_CACHE moves it, or turns it "off"; '
    "TORCHDPP_CACHE_GB bounds it."
)


def run(command: str, arguments: list[str]) -> None:
    if command == "configs":
        _show_configs(arguments)
    else:
        _show_cache(arguments)


def _show_configs(arguments: list[str]) -> None:
    parser = Parser("configs", CONFIGS)
    parser.add_argument("name", nargs="?", help="the config to print")
    name = parser.parse_args(arguments).name
    if name is not None:
        print(find_config(name).read_text(encoding="utf-8"), end="")
        return
    for path in sorted(shipped_configs().glob("*.yaml")):
        print(f"{path.stem:<20}{path.read_text(encoding='utf-8').splitlines()[0].lstrip('#')}")


def _show_cache(arguments: list[str]) -> None:
    parser = Parser("cache", CACHE)
    parser.add_argument("--clear", action="store_true", help="delete every entry")
    options = parser.parse_args(arguments)
    from torchdpp.descriptors.cache import cache_bound, cache_entries, cache_folder, trim_cache

    if (folder := cache_folder()) is None:
        print("The cache is off.")
        return
    if options.clear:
        trim_cache(folder, -1)
    sizes = [size for _, size in cache_entries(folder)]
    print(f"{folder}: {len(sizes)} entries, {sum(sizes) / 1e9:.2f} of {cache_bound() / 1e9:g} GB")
