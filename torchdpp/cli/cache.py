"""Show or clear the descriptor cache. TORCHDPP_CACHE moves it, or turns it "off";
TORCHDPP_CACHE_GB bounds it."""

from torchdpp.cli.options import Parser


def run(command: str, arguments: list[str]) -> None:
    parser = Parser(command, __doc__)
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
