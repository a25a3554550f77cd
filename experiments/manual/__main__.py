from experiments.manual import rewritten
from experiments.manual.cells import EXPERIMENTS

for page in [EXPERIMENTS.parent / "README.md", *(EXPERIMENTS.parent / "docs").glob("*.md")]:
    page.write_text(rewritten(page.read_text()))
