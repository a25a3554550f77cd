import subprocess
import sys
from pathlib import Path

import pytest
import torch


def test_everything_on_a_simulated_device():
    if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
        pytest.skip("this version of torch cannot simulate a device")
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "tests/devices/checks.py"]
    result = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout[-8000:]
