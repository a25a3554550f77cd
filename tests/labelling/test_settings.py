"""What is sent for cells of each size, and what gather says of the settings that come back."""

from pathlib import Path

import pytest
from ase.build import bulk, molecule

from tests.labelling.vasp_stand_in import vasp_template
from torchdpp import DataWarning, write_jobs
from torchdpp.labelling.jobs.verdicts import differences, other_state
from torchdpp.structures.formats.dft import RunSettings

PBE, PBE0 = ({"functional": name, "cutoff": "30 Ry"} for name in ("PBE", "PBE0"))


def test_a_run_is_named_if_it_differs_from_its_input_or_from_most_others():
    pbe, hybrid = RunSettings(theory=PBE), RunSettings(theory=PBE0)
    assert differences([(hybrid, pbe), (pbe, pbe)]) == [
        ["functional PBE0, but was sent with PBE"],
        [],
    ]
    assert differences([(hybrid, hybrid), (pbe, pbe), (pbe, None)]) == [
        ["functional PBE0, where 2 other jobs have PBE"],
        [],
        [],
    ]


def test_frames_may_differ_in_charge_but_runs_that_we_did_not_send_are_compared_on_it():
    neutral, ion = RunSettings(charge=0), RunSettings(charge=1)
    assert not any(differences([(ion, ion), (neutral, neutral), (neutral, neutral)]))
    assert differences([(ion, None), (neutral, None), (neutral, None)])[0] == [
        "charge 1, where 2 other jobs have 0"
    ]


def test_a_run_in_another_state_is_another_structure():
    oxygen = molecule("O2")
    oxygen.info |= {"charge": 0, "multiplicity": 3}
    assert other_state(oxygen, RunSettings((True,) * 3, 0, "collinear", 3)) is None
    assert "charge -1" in other_state(oxygen, RunSettings(charge=-1))
    assert "multiplicity 1" in other_state(oxygen, RunSettings(multiplicity=1))
    assert "periodicity none" in other_state(bulk("Cu"), RunSettings((False,) * 3))


@pytest.mark.parametrize(
    ("options", "message"),
    [({"kspacing": 0.3}, "needs a template"), ({"kspacing": 0, "template": "t"}, "above zero")],
)
def test_a_bad_kspacing_is_refused(options, message):
    vasp_template(Path("t"))
    with pytest.raises(ValueError, match=message):
        write_jobs(bulk("Cu"), "jobs", **options)


def test_a_frame_that_is_far_too_large_for_dft(tmp_path):
    with pytest.warns(DataWarning, match="1 of the 2 jobs .* far too large .* 1,331"):
        write_jobs([bulk("Cu"), bulk("Cu") * 11], tmp_path / "jobs")
