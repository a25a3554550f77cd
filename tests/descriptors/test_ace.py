import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk, fcc111
from ase.data import chemical_symbols
from ase.neighborlist import neighbor_list
from scipy.special import eval_legendre
from torch.testing import assert_close

from tests.oracles import gaussian
from tests.samples import alloys, cluster
from torchdpp import ACE, edge_vectors, featurize, to_batch
from torchdpp.descriptors.ace.invariants import independent_paths
from torchdpp.descriptors.environments import spherical_harmonics

BASIS = ACE(["Cu", "Au"], 4.5, body_order=5, degree=8)
SHAPES = {
    "cell": alloys(2)[1],
    "one atom in a tiny cell": bulk("Cu"),
    "skewed cell": Atoms("Cu", cell=[[2.5, 0, 0], [50.3, 2.6, 0], [0.2, 0.1, 2.7]], pbc=True),
    "slab without a third vector": fcc111("Au", (1, 2, 2)),
    "wire": Atoms("CuAu", [(0, 0, 0), (1, 9.5, 1)], cell=[0, 2.5, 0], pbc=[False, True, False]),
    "molecule": cluster("Cu2Au3"),
    "bond along z": Atoms("CuAu", [(0, 0, 0), (0, 0, 2.2)]),
    "lone atom": Atoms("Au"),
}


def test_harmonics_obey_the_addition_theorem():
    a, b = torch.nn.functional.normalize(gaussian(2, 3))
    products = spherical_harmonics(*a, 9) * spherical_harmonics(*b, 9)
    for ell in range(10):
        expected = (2 * ell + 1) * eval_legendre(ell, float(a @ b))
        assert float(products[ell**2 : (ell + 1) ** 2].sum()) == pytest.approx(expected)


def test_counts_of_invariants_are_the_classical_ones():
    # One vector has one quartic invariant; a traceless matrix has 1, 1, 1 and 2 of degree 3 to 6.
    cases = [
        ((1,) * 4, 1),
        ((2,) * 3, 1),
        ((2,) * 4, 1),
        ((2,) * 5, 1),
        ((2,) * 6, 2),
        ((3,) * 4, 2),
    ]
    for ells, count in cases:
        assert len(independent_paths(ells, (0,) * len(ells))) == count


@pytest.mark.parametrize("shape", SHAPES)
def test_edges_are_ases(shape):
    atoms = SHAPES[shape]
    for built_at in (2.0, 4.5, 6.0):
        (_, centres), vectors = edge_vectors(to_batch(atoms, built_at), 4.5)
        i, d = neighbor_list("id", atoms, 4.5)
        assert_close(
            (100 * centres + vectors.norm(dim=1)).sort().values.numpy(), np.sort(100 * i + d)
        )


@pytest.mark.parametrize("shape", SHAPES)
def test_invariance(shape):
    atoms = SHAPES[shape]
    order = np.random.default_rng(0).permutation(len(atoms))
    moved = atoms[order]
    turn = torch.linalg.qr(gaussian(3, 3)).Q.numpy()
    turn *= -np.linalg.det(turn)  # a rotation and a reflection
    moved.positions, moved.cell = moved.positions @ turn + 7.3, moved.cell.array @ turn
    sites = featurize([atoms], BASIS, "none")
    assert_close(featurize([moved], BASIS, "none"), sites[order])
    assert_close(BASIS(to_batch(atoms, 4.5)), sites)


def test_batch_supercell_and_reductions():
    frames = [*SHAPES.values(), SHAPES["cell"].repeat((7, 7, 6))]
    sites = featurize(frames, BASIS, "none").split([len(atoms) for atoms in frames])
    means = featurize(frames, BASIS)
    assert_close(means, torch.stack([own.mean(dim=0) for own in sites]))
    assert_close(means[:-1], torch.cat([featurize([atoms], BASIS) for atoms in frames[:-1]]))
    assert_close(means[-1], means[0])
    assert_close(featurize(frames[:2], BASIS, "sum")[0], sites[0].sum(dim=0))
    assert_close(featurize(frames[:1], BASIS, "extremes")[0, -BASIS.size :], sites[0].amax(dim=0))


@pytest.mark.parametrize("channels", [None, 1])
@pytest.mark.parametrize("shape", ["cell", "molecule", "bond along z", "lone atom"])
def test_gradients_by_finite_differences(shape, channels):
    ace, atoms = ACE(["Cu", "Au"], 4.5, 5, 7, element_channels=channels), SHAPES[shape]
    push, strain = gaussian(len(atoms), 3), gaussian(3, 3, seed=1)

    def slope(change):
        ends = [change(atoms.copy(), step) for step in (1e-5, -1e-5)]
        return torch.sub(*featurize(ends, ace, "sum")) / 2e-5

    def pushed(copy, step):
        copy.positions += step * push.numpy()
        return copy

    def strained(copy, step):
        matrix = np.eye(3) + step * strain.numpy()
        copy.positions, copy.cell = copy.positions @ matrix, copy.cell.array @ matrix
        return copy

    batch = to_batch(atoms, 4.5)
    by_position, by_strain = ace.gradients(batch)
    assert_close(torch.einsum("ax,axd->d", push, by_position), slope(pushed), atol=1e-5, rtol=1e-5)
    assert_close(
        torch.einsum("xy,xyd->d", strain, by_strain[0]), slope(strained), atol=1e-5, rtol=1e-5
    )
    batch.pos.requires_grad_()
    (automatic,) = torch.autograd.grad(ace(batch).sum(), batch.pos)
    assert_close(automatic, by_position.sum(dim=2))


@pytest.mark.parametrize("shape", [{"degree": 5}, {"graded_size": 90}])
def test_gradients_of_small_and_large_frames_in_one_batch(shape):
    """Small frames share a block of sites, and a large one is split over several."""
    ace, large = ACE(["Cu", "Au"], 4.5, 4, **shape), SHAPES["cell"].copy()
    while len(large) < 100:
        large = large.repeat(2)
    large.rattle(0.1)
    large = large[np.random.default_rng(0).permutation(len(large))]
    batch = to_batch([*SHAPES.values(), large, SHAPES["cell"]], 4.5)
    by_position, by_strain = ace.gradients(batch)
    weights = gaussian(ace.size, 1)[:, 0]
    strains = torch.zeros(len(batch.cell), 3, 3, dtype=torch.float64, requires_grad=True)
    positions = batch.pos.requires_grad_()
    batch.pos = positions + (positions[:, None] @ strains[batch.batch])[:, 0]
    batch.cell = batch.cell + batch.cell @ strains
    expected = torch.autograd.grad((ace(batch) @ weights).sum(), (positions, strains))
    assert_close((by_position @ weights, by_strain @ weights), expected)


def test_smooth_at_the_cutoff():
    def row(gap):
        return featurize([Atoms("CuAuCu", [(0, 0, 0), (0, 2, 0), (4.5 - gap, 0, 0)])], BASIS)

    assert 0 < (row(1e-4) - row(-1e-4)).abs().max() < 1e-6


@pytest.mark.parametrize(
    ("elements", "order", "degree"), [("Cu", 5, 9), ("Cu", 6, 8), ("CuAu", 4, 6)]
)
def test_functions_are_independent(elements, order, degree):
    symbols = Atoms(elements).get_chemical_symbols()
    ace, rng = ACE(symbols, 3.0, order, degree), np.random.default_rng(0)
    frames = [
        Atoms(rng.choice(symbols, n), rng.uniform(0, 3, (n, 3)))
        for n in rng.integers(3, 12, 3 * ace.size)
    ]
    X = featurize(frames, ace)
    values = torch.linalg.svdvals(X / X.norm(dim=0))
    assert values[-1] > 1e-9 * values[0]


def test_order_four_separates_what_order_three_cannot():
    # Points on a ring at these two sets of hours have the same differences, but are not congruent.
    def ring(hours):
        angles = np.pi / 4 * np.array(hours)
        return Atoms(
            "Cu5", [(0, 0, 0), *(2 * np.stack([np.cos(angles), np.sin(angles), 0 * angles], 1))]
        )

    def gap(order):
        sites = featurize(
            [ring([0, 1, 2, 5]), ring([0, 1, 3, 4])], ACE(["Cu"], 3.0, order, 12), "none"
        )
        return (sites[0] - sites[5]).abs().max()

    assert gap(3) < 1e-12
    assert gap(4) > 1e-4


@pytest.mark.parametrize("count", [1, 2, 4, 10, 40])
def test_default_basis_is_workable(count):
    symbols = chemical_symbols[20 : 20 + count]
    atoms = bulk("Cu", cubic=True).repeat((2, 2, 3))
    atoms.symbols = (symbols * 48)[:48]
    ace = ACE.from_pool([atoms])
    assert 400 < ace.size <= 1200
    assert ace.cutoff == pytest.approx(2.1 * 2.553, abs=0.06)
    assert featurize([atoms], ace).shape == (1, ace.size)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: featurize([Atoms("Fe")], BASIS), "element Fe"),
        (lambda: ACE(["Qq"]), "elements"),
        (lambda: ACE(["Cu"], body_order=1), "body_order"),
        (lambda: ACE(["Cu"], cutoff=0), "cutoff"),
        (lambda: ACE(["Cu", "Au", "Ag"], body_order=7, degree=25), "limit"),
        (lambda: featurize([bulk("Cu")], ACE(["Cu"], 300.0)), "neighbours"),
        (lambda: featurize([bulk("Cu")], BASIS, "median"), "reduce"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
