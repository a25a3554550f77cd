"""The one contract for potentials, and their evaluation on frames of any size.

Small frames go in batches, and large ones in pieces. A piece holds some atoms, and a margin of all
others within the potential's reach of them. A deep network reaches so far that its pieces are
large, so it also takes each layer in runs of atoms, by ``Graph.in_runs``. Both ways give the
results of the whole frame, up to rounding.
"""

import copy
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, Protocol, runtime_checkable

import torch
from ase import Atoms
from torch import Tensor, nn

from torchdpp.descriptors.latent import evaluating
from torchdpp.numerics.runs import runs_of
from torchdpp.structures.graphs import Bonds, Graph, charges_and_multiplicities, frames_of, to_batch
from torchdpp.structures.neighbours import pool_edges
from torchdpp.structures.pieces import ADVICE, pieces_of
from torchdpp.structures.pool import Pool, geometry_of, place_of

if TYPE_CHECKING:
    from ase.calculators.calculator import Calculator
    from torch_geometric.data import Batch

DEVICE_BATCH_ATOMS = 512
Place = Callable[[int], str]
WantedFeatures = bool | Callable[[Tensor], Tensor]


class Sites(NamedTuple):
    """What a potential returns: a row for each atom, or for each of the graph's wanted atoms.

    Attributes:
        energies: ``[atoms]``, in eV.
        features: ``[atoms, d]``, unchanged by a rotation, or ``None`` if it has none.
    """

    energies: Tensor
    features: Tensor | None = None


class SitePotential(nn.Module):
    """A potential: a module from atomic numbers and bonds to site energies and site features.

    A subclass gives ``forward(graph)``. It is then a teacher, a descriptor and a judge, it runs in
    a :class:`Calculator`, and ``torchdpp_models.Trainable`` trains it.

    Args:
        cutoff: In Å. A graph holds every bond within it.
        elements: The chemical symbols that it knows. The default is all.
        reach: In Å: no atom further from a site changes its energy. That is the cutoff times the
            rounds of messages. If it is given, a large frame is evaluated in pieces.

    Attributes:
        batch_atoms: On a CPU, small frames are evaluated together up to so many atoms.
        piece_atoms: A frame is cut until each piece has at most so many atoms with its margin.
        reads_state: Whether it reads the frames' charges and multiplicities.
        reads_batch: Whether it needs ``graph.batch``. Such a potential is given whole frames.
        active_set: ``[d, d]``: the features of the training sites that grade extrapolation.
    """

    batch_atoms, piece_atoms = 256, 2000
    reads_state = reads_batch = False
    active_set: Tensor | None = None

    def __init__(
        self, cutoff: float, elements: Collection[str] | None = None, reach: float | None = None
    ) -> None:
        super().__init__()
        self.cutoff, self.elements, self.reach = float(cutoff), elements, reach

    def forward(self, graph: Graph) -> Sites:
        """The ``Sites`` of a graph. Its bond vectors are float64, so cast them to your dtype."""
        raise NotImplementedError(f"{type(self).__name__} must define forward(graph).")

    def settings(self) -> dict[str, object]:
        """The constructor's arguments, by which a checkpoint rebuilds it. They are plain data."""
        return {}

    def fingerprint(self) -> object:
        """What the cache knows its results by, or ``None`` if they must not be cached."""
        return None

    def evaluate(
        self, graph: Graph, forces: bool, stress: bool, features: bool
    ) -> dict[str, Tensor]:
        """The energies of the graph's wanted atoms, and what follows from their sum.

        Returns:
            ``energy`` [frames] and ``energies`` [wanted]; if they are asked for, ``forces``
            [atoms, 3], ``stress`` [frames, 3, 3] and any ``features``. A frame without a full cell
            has a stress of zero. In training mode, all can be differentiated by the weights.
        """
        derive = forces or stress
        keep_graph = torch.is_grad_enabled() and not torch.is_inference_mode_enabled()
        # Lightning validates in inference mode, where autograd does not work.
        with torch.inference_mode(False), torch.set_grad_enabled(derive or keep_graph):
            graph, variables = _with_variables(graph, derive)
            sites = self(graph)
            energies, owners = sites.energies[: graph.wanted], graph.owners[: graph.wanted]
            totals = energies.new_zeros(len(graph.volumes)).index_add(0, owners, energies)
            found = {"energy": totals, "energies": energies}
            if features and sites.features is not None:
                found["features"] = sites.features[: graph.wanted]
            if derive:
                # The last term keeps a graph without bonds within autograd's sight.
                slopes = torch.autograd.grad(
                    totals.sum() + 0 * variables[0][:1].sum(),
                    variables,
                    create_graph=keep_graph and self.training,
                    retain_graph=keep_graph,
                    materialize_grads=True,
                )
                found["forces"] = _forces(graph, slopes)
            if stress:
                found["stress"] = _stress(graph, slopes)
        return found if keep_graph else {name: rows.detach() for name, rows in found.items()}

    def evaluate_in_pieces(
        self,
        frames: "Pool | Batch",
        device: torch.device,
        forces: bool,
        stress: bool,
        features: WantedFeatures,
    ) -> dict[str, Tensor]:
        """The same without gradients, in bounded memory. A batch's own edges are not read."""
        place = None
        if not isinstance(frames, Pool):
            place = [f"frame {number}" for number in frames.frame.tolist()].__getitem__
            frames = frames_of(frames)
        return evaluate_frames(
            self, frames, device, forces=forces, stress=stress, features=features, place=place
        )


@runtime_checkable
class Adaptable(Protocol):
    """A Lightning model that takes its elements and its cutoff from data."""

    def adapt(self, pool: Sequence[Atoms]) -> None:
        """Settle what the constructor left open, from unlabelled structures."""


@runtime_checkable
class Model(Adaptable, Protocol):
    """A Lightning model that trains a potential, as all of ``torchdpp_models`` do."""

    def rebuild_arguments(self) -> dict[str, object]:
        """The arguments that rebuild it."""

    def as_potential(self) -> SitePotential:
        """The trained model, on the contract."""

    def calculator(self) -> "Calculator":
        """The trained model, for ASE."""


@runtime_checkable
class Uncertain(Protocol):
    """A model that knows where its own forces are in doubt."""

    def force_uncertainty(
        self, frames: Sequence[Atoms], labelled: Sequence[Atoms], method: str, seed: int
    ) -> Tensor:
        """``[frames]``, by the method ``"variance"`` or ``"committee"``."""


def labels_needed_by(model: object) -> Sequence[str]:
    """What a model states in ``trains_on``. One that is silent is taken to train on energies.

    Beside another label, a stress is fitted where frames have one, and is not needed.
    """
    kinds = getattr(model, "trains_on", ["energy"])
    return [kind for kind in kinds if kind != "stress"] or kinds


def _with_variables(graph: Graph, derive: bool) -> tuple[Graph, list[Tensor]]:
    """A copy that autograd can use, and its bond vectors, then its batch's positions and cells."""

    def usable(tensor: Tensor) -> Tensor:
        return tensor.clone() if tensor.is_inference() else tensor

    def variable(tensor: Tensor) -> Tensor:
        if not derive:
            return usable(tensor)
        # A large frame has no room for a copy, so one is made only to keep a history.
        return tensor.clone() if tensor.requires_grad else usable(tensor).detach().requires_grad_()

    centres, neighbours, vectors = graph.bonds
    bonds = Bonds(usable(centres), usable(neighbours), variable(vectors))
    tensors = {name: usable(x) for name, x in vars(graph).items() if isinstance(x, Tensor)}
    graph = replace(graph, bonds=bonds, **tensors)  # type: ignore[arg-type]
    if graph.batch is None:
        return graph, [bonds.vectors]
    batch = copy.copy(graph.batch).apply(lambda x: usable(x) if isinstance(x, Tensor) else x)
    batch.pos, batch.cell = variable(batch.pos), variable(batch.cell)
    return replace(graph, batch=batch), [bonds.vectors, batch.pos, batch.cell]


def _forces(graph: Graph, slopes: Sequence[Tensor]) -> Tensor:
    by_bond, (centres, neighbours, _) = slopes[0], graph.bonds
    forces = by_bond.new_zeros(len(graph.numbers), 3) if graph.batch is None else -slopes[1]
    return forces.index_add(0, centres, by_bond).index_add(0, neighbours, by_bond, alpha=-1)


def _stress(graph: Graph, slopes: Sequence[Tensor]) -> Tensor:
    def by_frame(vectors: Tensor, by_vector: Tensor, frames: Tensor) -> Tensor:
        if len(graph.volumes) == 1:  # This needs no matrix for each bond.
            return (vectors.T @ by_vector)[None]
        products = vectors[:, :, None] * by_vector[:, None]
        return products.new_zeros(len(graph.volumes), 3, 3).index_add(0, frames, products)

    # The energy's derivative by a strain of each frame.
    virial = by_frame(graph.bonds.vectors, slopes[0], graph.owners[graph.bonds.centres])
    if graph.batch is not None:
        virial = virial + by_frame(graph.batch.pos, slopes[1], graph.owners)
        virial = virial + graph.batch.cell.mT @ slopes[2]
    volumes = graph.volumes[:, None, None]
    return (virial + virial.mT) / 2 / volumes.where(volumes > 0, torch.inf)


class TooDenseError(ValueError):
    """A potential refuses the surroundings of an atom of the graph's ``frame``."""

    def __init__(self, cause: str, frame: int) -> None:
        super().__init__(cause)
        self.frame = frame


class Piece(NamedTuple):
    """A graph, and where its frames and its atoms are in the pool."""

    graph: Graph
    frames: slice
    atoms: Tensor


def evaluate_frames(
    potential: SitePotential,
    frames: Pool,
    device: torch.device | str = "cpu",
    *,
    forces: bool = True,
    stress: bool = False,
    features: WantedFeatures = False,
    place: Place | None = None,
) -> dict[str, Tensor]:
    """What ``SitePotential.evaluate`` gives, in float64. The frames' labels are not read.

    Args:
        potential: It is moved to the device.
        frames: Of any sizes.
        device: Where it runs.
        forces: Whether they are wanted.
        stress: Likewise.
        features: Likewise, or a function of each piece's features whose rows are kept instead.
        place: Names a frame in an error, if the pool does not know where it came from.
    """
    device, atoms = torch.device(device), int(frames.atom_counts.sum())
    place = place or partial(place_of, frames)
    totals: dict[str, Tensor] = {}
    with torch.no_grad(), evaluating(potential.to(device)):
        for graph, span, places in _pieces(potential, frames, device, place):
            with _refusing(frames, span, place):
                found = potential.evaluate(graph, forces, stress, bool(features))
            if callable(features):
                found["features"] = features(found["features"])
            for name, rows in found.items():
                length, at = atoms, places[: len(rows)]
                if name in ("energy", "stress"):
                    length, at = len(frames), torch.arange(span.start, span.stop, device=device)
                if name not in totals:
                    totals[name] = rows.new_zeros(length, *rows.shape[1:], dtype=torch.float64)
                totals[name].index_add_(0, at, rows.double())
    return totals


def _pieces(
    potential: SitePotential, frames: Pool, device: torch.device, place: Place
) -> Iterator[Piece]:
    size, done = potential.batch_atoms, 0
    size = size if device.type == "cpu" else max(size, DEVICE_BATCH_ATOMS)
    for span in runs_of(frames.atom_counts, size):
        some, cutoff = frames[span], potential.cutoff
        geometry, states = geometry_of(some), charges_and_multiplicities(some)
        atoms = len(geometry.numbers)
        places = torch.arange(done, done + atoms, device=device)
        if potential.reads_batch:
            batch = to_batch(some, cutoff, labels=False).to(device)
            yield Piece(Graph.of_batch(batch, cutoff), span, places)
        elif atoms <= size:
            edges = pool_edges(some, geometry, 0, cutoff)
            yield Piece(Graph.of(geometry, edges, states, device), span, places)
        else:
            limits = cutoff, potential.reach, potential.piece_atoms
            for members, wanted, part, edges in pieces_of(geometry, *limits, place(span.start)):
                graph = replace(Graph.of(part, edges, states, device), wanted=wanted)
                yield Piece(graph, span, places[torch.from_numpy(members).to(device)])
        done += atoms


@contextmanager
def _refusing(frames: Pool, span: slice, place: Place) -> Iterator[None]:
    try:
        yield
    except TooDenseError as error:
        frame = place(span.start + error.frame)
        raise ValueError(f"{frame} is too dense to evaluate: {error}. {ADVICE}") from error
    except (MemoryError, RuntimeError) as error:
        is_full = isinstance(error, MemoryError | torch.OutOfMemoryError)
        if not (is_full or "allocate memory" in str(error)):
            raise
        largest = span.start + int(frames.atom_counts[span].argmax())
        raise ValueError(
            f"{place(largest)}: the model ran out of memory on its "
            f"{frames.atom_counts[largest]:,} atoms. Leave it out, or give the model more memory."
        ) from error
