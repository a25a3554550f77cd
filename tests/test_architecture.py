import ast
from pathlib import Path

import torchdpp

ROOT = Path(__file__).parents[1]
LAYERS = [
    "storage",
    "numerics",
    "dpp",
    "selectors",
    "structures",
    "descriptors",
    "curation",
    "training",
    "campaign",
    "study",
    "cli",
]


def imports(folder):
    """(file, module, names) of every import, those inside functions too."""
    for path in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, path
                yield path, node.module, [alias.name for alias in node.names]
            elif isinstance(node, ast.Import):
                yield from ((path, alias.name, []) for alias in node.names)


def test_each_layer_imports_only_those_above_it():
    folders = {path.parent.name for path in (ROOT / "torchdpp").glob("*/__init__.py")}
    assert folders == set(LAYERS)
    for at, layer in enumerate(LAYERS):
        for path, module, _ in imports(ROOT / "torchdpp" / layer):
            package, _, rest = module.partition(".")
            assert package != "torchdpp_models", path
            assert at > 3 or package not in ("ase", "lightning", "torch_geometric", "scipy"), path
            if package == "torchdpp" and layer != "cli":
                assert rest.partition(".")[0] in [
                    "version",
                    "model_interface",
                    "warning_classes",
                    *LAYERS[: at + 1],
                ], (path, module)


def test_the_models_use_only_public_names():
    public = {"torchdpp": torchdpp.__all__, "torchdpp.selectors": torchdpp.selectors.__all__}
    for path, module, names in imports(ROOT / "models"):
        if module.partition(".")[0] == "torchdpp":
            assert module in public and set(names) <= set(public[module]), path


def test_every_public_name_loads():
    assert all(getattr(torchdpp, name) for name in torchdpp.__all__)
