"""Follow the tutorial in a scratch folder, and put its pictures in the manual."""

import contextlib
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"
BLOCK = re.compile(r"(?ms)^```(python|sh)\n(.*?)^```")


def main() -> None:
    names: dict[str, object] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for language, code in BLOCK.findall((DOCS / "tutorial.md").read_text()):
            if language == "python":
                exec(code, names)
            else:
                status = subprocess.run(["sh", "-exc", code]).returncode
                if status != (1 if "# It exits with 1." in code else 0):
                    raise SystemExit(f"This block exited with {status}:\n{code}")
        for picture in Path().glob("tutorial-*.png"):
            shutil.copy(picture, DOCS)


if __name__ == "__main__":
    main()
