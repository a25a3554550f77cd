import shutil

import pytest

from torchdpp.cli.main import main


@pytest.fixture
def cli(alloy_file, tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds pool.xyz, and gives what it printed."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(alloy_file, "pool.xyz")

    def run(line, *more, fails=False):
        capsys.readouterr()
        status = main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        assert bool(status) == fails, err
        return err if fails else out

    return run
