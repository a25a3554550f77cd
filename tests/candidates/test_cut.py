import re

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, graphene, molecule, surface
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.geometry import find_mic
from ase.io import read, write
from ase.spacegroup import crystal
from vesin import ase_neighbor_list

import torchdpp
from tests.candidates.large_frames import (
    assert_core_is_exact,
    closest,
    crystal_frames,
    density,
    triclinic_copper,
    warm,
    water,
    with_other_grain,
    with_void,
)
from torchdpp import cut
from torchdpp.candidates import centres
from torchdpp.candidates.generating import Family
from torchdpp.cli.main import main
from torchdpp.descriptors import novelty

COPPER = bulk("Cu", a=3.6, cubic=True)
MAGNESIA = bulk("MgO", "rocksalt", a=4.2, cubic=True)
GIVEN = crystal_frames(COPPER)


@pytest.fixture(scope="module")
def void():
    frame = triclinic_copper()
    return frame, cut(frame, 4, given=GIVEN, max_atoms=120)


def widest_gap(cell):
    """Along the third vector, in Å."""
    heights = np.sort(cell.get_scaled_positions()[:, 2])
    return np.diff(heights, append=heights[0] + 1).max() / cell.cell.reciprocal().lengths()[2]


def test_the_core_is_exact_across_the_faces_of_a_triclinic_frame(void):
    frame, cells = void
    assert len(cells) == 4
    for cell in cells:
        assert 100 <= len(cell) <= 120 and cell.pbc.all() and np.linalg.det(cell.cell) > 0
        assert find_mic(frame.positions[cell.info["parent_atom"]], frame.cell)[1] < 7
        assert cell.info["core_radius"] > 4
        assert_core_is_exact(cell, frame, cell.info["core_radius"])
        assert closest(cell) >= closest(frame)


def test_the_centre_feels_the_force_that_it_felt_in_the_frame(void):
    frame, cells = void
    forces = EMT().get_forces(frame)
    found = [EMT().get_forces(cell) for cell in cells]
    errors = [own[0] - forces[c.info["parent_atom"]] for own, c in zip(found, cells, strict=True)]
    assert np.median(np.linalg.norm(errors, axis=1)) < 0.05
    assert np.linalg.norm(np.concatenate(found), axis=1).max() <= 1.05 * max(
        np.linalg.norm(forces, axis=1)
    )


def test_a_crystal_closes_on_itself_without_a_seam():
    frame = bulk("Mg", a=3.2).repeat((9, 9, 6))
    (cell,) = cut(frame, 1, given=GIVEN, max_atoms=100)
    assert density(cell) == pytest.approx(density(frame))
    assert set(np.bincount(ase_neighbor_list("ij", cell, 3.25)[0])) == {12}


def test_a_compound_keeps_its_formula_and_its_like_ions_apart():
    frame = with_other_grain(MAGNESIA, 6)
    for cell in cut(frame, 3, given=crystal_frames(MAGNESIA, 2), max_atoms=120):
        assert cell.symbols.count("Mg") == cell.symbols.count("O") >= 45
        assert_core_is_exact(cell, frame, 3.5)
        for pair in [("Mg", "O"), ("Mg", "Mg"), ("O", "O")]:
            assert closest(cell, pair) >= closest(frame, pair) - 1e-9


def test_molecules_stay_whole_and_as_dense_as_they_were():
    frame = water(8)
    for cell in cut(frame, 2, given=water(3, seed=1), max_atoms=120):
        assert_core_is_exact(cell, frame, 3.0)
        assert density(cell) == pytest.approx(density(frame), rel=0.06)
        order = cell.arrays["parent_atoms"].argsort()
        molecules = cell.arrays["parent_atoms"][order].reshape(-1, 3) // 3
        assert (molecules == molecules[:, :1]).all()
        oxygen, first, second = cell.positions[order].reshape(-1, 3, 3).transpose(1, 0, 2)
        lengths = np.linalg.norm([first - oxygen, second - oxygen, second - first], axis=2)
        expected = molecule("H2O").get_all_distances()[[0, 0, 1], [1, 2, 2]]
        assert abs(lengths.T - expected).max() < 1e-8


@pytest.mark.parametrize("is_periodic", [True, False])
def test_a_surface_stays_a_surface_with_its_molecules(is_periodic):
    frame = warm(fcc111("Cu", (10, 10, 8), a=3.6, vacuum=6))
    frame += Atoms("CO", frame.positions[-1] + [[0, 0, 1.85], [0, 0, 3.0]])
    frame.pbc[2] = is_periodic
    cells = cut(frame, 3, given=GIVEN, max_atoms=100)
    assert "C" in cells[0].symbols
    for cell in cells:
        assert widest_gap(cell) >= 8
        assert cell.symbols.count("C") == cell.symbols.count("O")
        assert abs(cell.cell[2, 2]) == pytest.approx(cell.cell.lengths()[2], rel=1e-3)
        assert_core_is_exact(cell, frame, 3.2)


def test_an_adsorbed_centre_keeps_the_slab_under_it_and_not_the_one_across_the_vacuum():
    frame = warm(fcc111("Cu", (10, 10, 6), a=3.6, vacuum=6, periodic=True), amplitude=0.03)
    frame += Atoms("O", [frame.positions[-1] + [0, 0, 1.9]])
    (cell,) = cut(frame, 1, given=GIVEN, max_atoms=120)
    depths = cell.positions[0, 2] - cell.positions[1:, 2]
    assert cell.symbols[0] == "O" and depths.min() > 1.5 and depths.max() > 5.5
    assert EMT().get_forces(cell)[0] == pytest.approx(EMT().get_forces(frame)[-1], abs=0.02)


def test_a_slab_of_an_oxide_ends_where_it_has_its_formula():
    sites, cellpar = [(0, 0, 0), (0.305, 0.305, 0)], [4.594, 4.594, 2.959, 90, 90, 90]
    rutile = crystal(["Ti", "O"], sites, spacegroup=136, cellpar=cellpar)
    frame = warm(surface(rutile, (1, 1, 0), 5, 8, periodic=True).repeat((4, 8, 1)), amplitude=0.03)
    for cell in cut(frame, 2, given=crystal_frames(rutile), max_atoms=120):
        assert cell.symbols.count("O") == 2 * cell.symbols.count("Ti") >= 60
        assert widest_gap(cell) >= 8


def test_a_dopant_counts_as_the_ion_whose_site_it_has():
    frame = warm(MAGNESIA.repeat(6), amplitude=0.03)
    frame.symbols[0] = "Ca"
    (cell,) = cut(frame, 1, given=crystal_frames(MAGNESIA, 2), max_atoms=120)
    assert cell.symbols[0] == "Ca" and cell.symbols.count("O") == cell.symbols.count("Mg") + 1
    assert density(cell) == pytest.approx(density(frame), rel=0.005)


def test_a_sheet_is_one_whole_sheet_although_its_images_are_near():
    frame = warm(graphene(size=(16, 16, 1), vacuum=5), amplitude=0.03)
    frame.pbc = True
    for cell in cut(frame, 3, given=GIVEN, max_atoms=80):
        assert set(np.bincount(ase_neighbor_list("ij", cell, 1.8)[0])) == {3}
        assert widest_gap(cell) >= 8


def test_an_atom_that_has_flown_off_is_alone_in_its_cell():
    frame = warm(COPPER.repeat(4)) + Atoms("Au", [[0, 0, 80]])
    frame.pbc = False
    assert cut(frame, 1, given=GIVEN, max_atoms=60)[0].get_chemical_formula() == "Au"


def test_a_limit_that_is_too_small_is_refused_with_one_that_works(void, tmp_path):
    with pytest.raises(ValueError, match="no cell of 8 atoms has room for the core") as refusal:
        cut(void[0], 2, tmp_path / "cells.extxyz", given=GIVEN, max_atoms=8)
    assert not list(tmp_path.iterdir())
    limit = int(re.search(r"--max-atoms (\d+) would do", str(refusal.value))[1])
    assert limit <= 64
    assert cut(void[0], 2, given=GIVEN, max_atoms=limit).atom_counts.max() <= limit


def test_covered_centres_are_owned_up_to_and_a_small_frame_is_its_own_cell():
    with pytest.warns(torchdpp.DataWarning) as caught:
        cells = cut(GIVEN[:2], 3, given=GIVEN, max_atoms=120)
    assert "only 2 of the 3" in str(caught[0].message)
    assert "cover all of the pool's atoms." in str(caught[1].message)
    assert sorted(cell.info["parent_frame"] for cell in cells) == [0, 1]
    for cell in cells:
        assert_core_is_exact(cell, GIVEN[cell.info["parent_frame"]], 5.0)


def test_a_run_that_blew_up_is_told_where_it_did():
    frames = [warm(COPPER.repeat(4), seed) for seed in range(3)]
    for frame, distance in zip(frames[1:], (1.5, 0.6), strict=True):
        frame.set_distance(0, 1, distance, fix=0)
    with pytest.warns(torchdpp.DataWarning, match=r"1 of the 1 cells.*in frame 1\..*--frames"):
        (cell,) = cut(frames, 1, given=GIVEN, max_atoms=60)
    assert cell.info["parent_frame"] == 2


def test_each_centre_in_turn_adds_most_to_the_determinant():
    rng = np.random.default_rng(0)
    points, weights = rng.normal(size=(40, 3)), rng.uniform(1, 3, 40)
    squares = np.square(points[:, None] - points).sum(axis=2)
    kernel = np.outer(weights, weights) * np.exp(-squares / (2 * np.median(weights) ** 2))
    expected = []
    for _ in range(6):
        subsets = [[*expected, row] for row in range(40) if row not in expected]
        expected = max(subsets, key=lambda rows: np.linalg.det(kernel[np.ix_(rows, rows)]))
    listed = centres.Shortlist(np.arange(40), points, weights, np.zeros(40))
    assert centres._most_diverse(listed, 6) == expected


def test_one_vacancy_is_found_beside_far_more_atoms_of_a_surface(monkeypatch):
    monkeypatch.setattr(centres, "SHORTLIST", 20)
    monkeypatch.setattr(centres, "RARE_ATOMS", 8)
    monkeypatch.setattr(centres, "MOST_WAITING", 50)
    slabs = [warm(fcc111("Cu", (12, 12, 4), a=3.6, vacuum=8), seed, 0.02) for seed in range(8)]
    pool = torchdpp.Pool([warm(with_void(COPPER.repeat(4), 1), amplitude=0.02), *slabs])
    known = novelty.fingerprints_of(torchdpp.Pool([warm(COPPER.repeat(3), amplitude=0.02)]))
    rng = np.random.default_rng(0)
    chosen = centres.choose_centres(pool, known, 4, 100, rng, novelty.no_meter)
    assert chosen.uncovered >= 8 * 288
    assert 0 in chosen.frames


def test_fingerprints_in_pieces_are_those_of_the_whole_frame(void, monkeypatch):
    pool = torchdpp.Pool([GIVEN[0], void[0]])
    whole = novelty.fingerprints_of(pool)
    monkeypatch.setattr(novelty, "CHUNK_ATOMS", 200)
    monkeypatch.setattr(novelty, "PIECE_ATOMS", 600)
    assert len(list(novelty.fingerprints_in_parts(pool))) > 4
    np.testing.assert_allclose(novelty.fingerprints_of(pool).points, whole.points, atol=1e-3)


def write_dump(path, frames, ids):
    """The atoms' lines are shuffled, as several processes of LAMMPS leave them."""
    lines = []
    for step, atoms in enumerate(frames):
        lines += ["ITEM: TIMESTEP", 100 * step, "ITEM: NUMBER OF ATOMS", len(atoms)]
        lines += ["ITEM: BOX BOUNDS pp pp pp", *(f"0 {side}" for side in atoms.cell.lengths())]
        lines.append("ITEM: ATOMS id type x y z fx fy fz c_pe")
        for at in np.random.default_rng(step).permutation(len(atoms)):
            lines.append(f"{ids[at]} 1 {' '.join(map(str, atoms.positions[at]))} 1 2 3 -3.5")
    path.write_text("\n".join(map(str, lines)) + "\n")


def test_the_command_traces_atoms_to_a_dump_and_loses_no_label(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frames = [warm(with_void(COPPER.repeat(6), 4.0), seed) for seed in range(3)]
    ids = 7 + 3 * np.arange(len(frames[0]))
    write_dump(tmp_path / "run.dump", frames, ids)
    write("given.extxyz", GIVEN)
    arguments = ["run.dump", "--given", "given.extxyz", "--max-atoms", "64", "-n", "2"]
    arguments += ["--type-map", "Cu", "--units", "metal", "--frames", "1:"]
    for name in ("cells.extxyz", "again.extxyz"):
        assert main(["cut", *arguments, "-o", name]) == 0
    assert "Cut 2 cells" in capsys.readouterr().out
    assert (tmp_path / "cells.extxyz").read_text() == (tmp_path / "again.extxyz").read_text()
    for cell in torchdpp.read("cells.extxyz"):
        assert cell.info["timestep"] == 100 * cell.info["parent_frame"] > 0
        assert_core_is_exact(cell, frames[cell.info["parent_frame"]], 3.0)
        assert np.array_equal(cell.arrays["id"], ids[cell.arrays["parent_atoms"]])
        assert cell.calc is None and not {"forces", "c_pe"} & set(cell.arrays)

    labelled = COPPER.copy()
    labelled.calc = SinglePointCalculator(labelled, energy=-1.0)
    write("cells.extxyz", labelled)
    for name, cause in [("cells.extxyz", "would be lost"), ("given.extxyz", "is an input")]:
        assert main(["cut", *arguments, "-o", name]) == 2
        assert cause in capsys.readouterr().err


def test_select_and_learn_point_to_cut(void, tmp_path):
    frame = void[0]
    with pytest.raises(ValueError, match=r"the smallest has 1,288 atoms.*torchdpp cut"):
        torchdpp.PreparedPool([frame], torchdpp.Curation(cost="atoms")).draw(budget=500)
    with pytest.warns(torchdpp.DataWarning, match=r"1,288 atoms.*torchdpp cut"):
        torchdpp.select_frames([frame], 1, "random")
    with pytest.raises(ValueError, match=r"has 1288 atoms.*torchdpp cut"):
        torchdpp.learn(frame, EMT(), tmp_path / "run", max_atoms=120)
    with pytest.warns(torchdpp.DataWarning, match=r"1,288 atoms.*torchdpp cut"):
        Family(torchdpp.Pool([frame]), None)


def test_inspect_gives_each_atoms_novelty_and_writes_it_with_the_ids(tmp_path):
    frames = [warm(with_void(COPPER.repeat(5), 3.0), seed) for seed in range(2)]
    ids = 7 + 3 * np.arange(len(frames[0]))
    write_dump(tmp_path / "run.dump", frames, ids)
    pool = torchdpp.read(tmp_path / "run.dump", type_map="Cu", units="metal")[1:]
    found = torchdpp.inspect(pool, tmp_path / "out", given=GIVEN)
    (values,), (written,) = found.atom_novelty, read(tmp_path / "out/novelty.extxyz", ":")
    distances = find_mic(frames[1].positions, frames[1].cell)[1]
    assert values[distances < 3.9].min() > 1 > np.quantile(values[distances > 8], 0.99)
    np.testing.assert_allclose(written.arrays["novelty"], values, atol=1e-3)
    np.testing.assert_allclose(written.positions, frames[1].positions)
    assert np.array_equal(written.arrays["id"], ids)
    assert written.info["frame"] == 1 and written.calc is None
