"""The manual's ``python`` blocks and ``torchdpp`` commands run, in order, page by page."""

import re
import shlex
from pathlib import Path

import pytest

import torchdpp
import torchdpp_models
from experiments.manual import rewritten
from torchdpp.cli.demo import POOL
from torchdpp.cli.main import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)
SHORTER = {
    "fit": "--trainer.max_steps 8 --trainer.enable_progress_bar false",
    "learn": "--rounds 1 --steps 20 --labels-per-round 2",
    "compare": "--trials 1 --degree 4",
    "linear_ace_forces": "--model.basis_size 100",
}


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames = torchdpp.read(POOL)
    frames[:200].write("pool.extxyz")
    frames[200:230].write("labelled.extxyz")
    frames[230:260].write("test.extxyz")
    names = {"__name__": "example"}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            program, *arguments = shlex.split(line, comments=True) or [""]
            if program == "torchdpp" and arguments[0] != "demo":  # the wheel's check runs the demo
                shorter = " ".join(SHORTER.get(word, "") for word in arguments).split()
                status = 1 if line.endswith("# It exits with 1.") else 0
                assert main(arguments + shorter) == status, line


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.*)", re.sub(r"(?ms)^```.*?^```", "", page.read_text()))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.is_file(), path
        assert not anchor or anchor in anchors_of(target), f"{path}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_tables_are_those_of_the_experiments(page):
    assert rewritten(page.read_text()) == page.read_text(), "Run python -m experiments.manual"


def test_the_reference_has_the_public_names_and_no_others():
    text = (ROOT / "docs/reference.md").read_text()
    listed = {"torchdpp.__version__", "torchdpp.selectors", "torchdpp_models.Calculator"}
    assert all(f"`{name}`" in text for name in listed)
    for directive, name in re.findall(r"(?m)^\.\. (\w+):: ([\w.]+)", text):
        if directive == "currentmodule":
            module = name
        else:
            listed.add(f"{module}.{name}")
    modules = (torchdpp, torchdpp.selectors, torchdpp_models)
    assert listed == {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
