"""One adapter for each kind of descriptor, so that the rest of the library sees only one kind."""

import inspect
import json
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchdpp.descriptors.latent import evaluating
from torchdpp.descriptors.protocol import (
    DescriptorLike,
    Fingerprinted,
    FrameFunction,
    HasSiteFeatures,
    Pretrained,
    TakesPieces,
    cutoff_of,
    whole_atoms_of,
)
from torchdpp.numerics.checks import as_tensor, one_of
from torchdpp.numerics.rows import REDUCTIONS, pool_sites
from torchdpp.numerics.scaling import full_precision
from torchdpp.storage.identity import behaviour_digest, digest
from torchdpp.structures.graphs import charges_and_multiplicities, to_batch
from torchdpp.structures.neighbours import suggest_cutoff
from torchdpp.structures.pool import Pool, geometry_digest, place_of

if TYPE_CHECKING:
    from torch_geometric.data import Batch

CPU = torch.device("cpu")
CHUNK_ATOMS = 2048
Device = torch.device | str | None
Batched = Callable[["Batch"], Tensor]


class NoSitesError(ValueError):
    """A function does not give a row for each atom, where that is needed."""


@dataclass(frozen=True)
class Describer:
    """A descriptor of any kind, ready for the frames of one pool.

    Attributes:
        rows: From a few frames, a reduction and a device to float64 rows.
        fingerprint: What decides the values, or ``None`` if that is not known.
        device: Where the descriptor lives.
        thread_safe: Whether ``rows`` may be called from several threads at once.
        gradients: From a few frames and a device to ``[atoms, 3, d]``: the derivatives of each
            frame's summed descriptor. It is ``None`` if the descriptor offers none.
        reads_atoms: Whether it is given whole ``Atoms``, and so may read more than their geometry.
        teachers: The pretrained models behind it. They are slow, and know only some elements.
    """

    rows: Callable[[Pool, str, torch.device], Tensor]
    fingerprint: object = None
    device: torch.device = CPU
    thread_safe: bool = False
    gradients: Callable[[Pool, torch.device], Tensor] | None = None
    reads_atoms: bool = False
    teachers: tuple[Pretrained, ...] = ()

    def input_digest(self, frames: Pool) -> str:
        """A hash of all that the descriptor can see of these frames."""
        seen = geometry_digest(frames)
        if self.reads_atoms:
            seen += digest([behaviour_digest((atoms.info, atoms.arrays)) for atoms in frames])
        if any(teacher.reads_state for teacher in self.teachers):
            seen += digest(charges_and_multiplicities(frames).tolist())
        return seen


def as_describer(descriptor: DescriptorLike, pool: Pool) -> Describer:
    """``pool`` suggests the cutoff for a module that states none."""
    if isinstance(descriptor, Sequence) and not isinstance(descriptor, str) and descriptor:
        return _side_by_side([as_describer(part, pool) for part in descriptor])
    if isinstance(descriptor, Pretrained):
        return _from_network(descriptor)
    if isinstance(descriptor, Fingerprinted):
        inner = as_describer(descriptor.descriptor, pool)
        return replace(inner, fingerprint=descriptor.fingerprint)
    if not callable(descriptor):
        raise ValueError(
            f"descriptor must be a module, a function or the name of a model, not {descriptor!r}."
        )
    follows_protocol = hasattr(descriptor, "cutoff") and _has_fingerprint(descriptor)
    if follows_protocol or isinstance(descriptor, nn.Module):
        return _from_batched(cast(Batched, descriptor), pool)
    return Describer(partial(_frame_by_frame, cast(FrameFunction, descriptor)), reads_atoms=True)


def row_count(pool: Pool, reduce: str) -> int:
    return int(pool.atom_counts.sum()) if reduce == "none" else len(pool)


def feature_blocks(
    pool: Pool, describer: Describer, reduce: str, runs: Iterable[slice], device: Device
) -> Iterator[Tensor]:
    """The rows of each run of frames, in turn."""
    one_of("reduce", reduce, REDUCTIONS)
    for teacher in describer.teachers:
        teacher.require_elements(pool)
    target = describer.device if device is None else torch.device(device)
    if target.type == "mps":  # It has no float64.
        target = CPU

    @full_precision()
    def describe(run: slice) -> Tensor:
        return describer.rows(pool[run], reduce, target)

    widths = set()
    threaded = target.type == "cpu" and describer.thread_safe
    for block in _in_threads(describe, runs) if threaded else map(describe, runs):
        widths.add(block.shape[1])
        if len(widths) > 1:
            raise ValueError(f"The descriptor's length differs between frames: {sorted(widths)}.")
        yield block


def _side_by_side(parts: list[Describer]) -> Describer:
    fingerprints = [part.fingerprint for part in parts]
    gradients = [part.gradients for part in parts if part.gradients is not None]

    def rows(frames: Pool, reduce: str, device: torch.device) -> Tensor:
        return torch.cat([part.rows(frames, reduce, device) for part in parts], dim=1)

    def all_gradients(frames: Pool, device: torch.device) -> Tensor:
        return torch.cat([part(frames, device) for part in gradients], dim=2)

    return Describer(
        rows,
        None if None in fingerprints else fingerprints,
        parts[0].device,
        all(part.thread_safe for part in parts),
        all_gradients if len(gradients) == len(parts) else None,
        any(part.reads_atoms for part in parts),
        tuple(teacher for part in parts for teacher in part.teachers),
    )


def _from_network(network: Pretrained) -> Describer:
    def rows(frames: Pool, reduce: str, device: torch.device) -> Tensor:
        return pool_sites(network.features(frames, device).double(), frames.atom_counts, reduce)

    return Describer(rows, network.fingerprint(), teachers=(network,))


def _from_batched(descriptor: Batched, pool: Pool) -> Describer:
    cutoff = cutoff_of(descriptor) or suggest_cutoff(pool)
    # A plain object is treated like a module without weights.
    module = descriptor if isinstance(descriptor, nn.Module) else nn.Module()
    home = next((t.device for t in chain(module.parameters(), module.buffers())), None)
    dtype = next((weights.dtype for weights in module.parameters()), torch.float64)
    if isinstance(descriptor, HasSiteFeatures) and dtype.itemsize < 4:
        # It was trained on such batches, and half precision would move atoms.
        dtype = torch.float64
    describe = descriptor.site_features if isinstance(descriptor, HasSiteFeatures) else descriptor
    fast_rows = _method_in_force(descriptor, "describe_frames")
    own_gradients = _method_in_force(descriptor, "gradients")

    def batch_of(frames: Pool, device: torch.device) -> "Batch":
        batch = to_batch(frames, cutoff, labels=False)
        batch = batch.apply(lambda x: x.to(dtype) if x.is_floating_point() else x)
        return batch.to(device)

    def rows(frames: Pool, reduce: str, device: torch.device) -> Tensor:
        atoms = frames.atom_counts.sum()
        with torch.no_grad(), evaluating(module):
            if atoms > whole_atoms_of(descriptor):
                sites = cast(TakesPieces, descriptor).features_in_pieces(frames)
            else:
                sites = describe(batch_of(frames, home or CPU))
        if not isinstance(sites, Tensor) or sites.ndim != 2 or len(sites) != atoms:
            raise ValueError(
                "descriptor must give one row of features for each atom. "
                "To use a layer of a network, wrap it in LatentFeatures."
            )
        return pool_sites(sites.detach().to(device).double(), frames.atom_counts, reduce)

    def gradients(frames: Pool, device: torch.device) -> Tensor:
        assert own_gradients is not None
        # A descriptor with a fast path works wherever it is asked to, and others where they live.
        batch = batch_of(frames, device if fast_rows else home or CPU)
        by_position, _ = own_gradients(batch)
        return by_position.detach().to(device).double()

    return Describer(
        fast_rows or rows,
        _fingerprint_of(descriptor),
        home or CPU,
        thread_safe=fast_rows is not None,
        gradients=gradients if own_gradients else None,
    )


def _has_fingerprint(descriptor: object) -> bool:
    """In this field, a ``fingerprint`` that takes arguments computes the descriptor itself."""
    method = getattr(descriptor, "fingerprint", None)
    return callable(method) and not inspect.signature(method).parameters


def _fingerprint_of(descriptor: object) -> object:
    method = _method_in_force(descriptor, "fingerprint")
    fingerprint = method() if method and _has_fingerprint(descriptor) else None
    try:
        json.dumps(fingerprint)
    except TypeError as error:
        raise ValueError(f"The descriptor's fingerprint is not plain data: {error}.") from error
    kind = type(descriptor)
    if fingerprint is None or kind.__module__.startswith("torchdpp."):
        return fingerprint
    return {f"{kind.__module__}.{kind.__qualname__}": fingerprint}  # Two classes may say the same.


def _method_in_force(descriptor: object, name: str) -> Callable | None:
    """An optional method, unless a subclass has changed the values since it was written.

    A subclass of ACE with a ``forward`` of its own must not be cached or described as plain ACE.
    """
    for kind in type(descriptor).__mro__:
        if name in vars(kind):
            method = getattr(descriptor, name)
            return method if callable(method) else None
        if {"forward", "__call__", "site_features"} & set(vars(kind)):
            return None
    return None


def _frame_by_frame(
    function: FrameFunction, frames: Pool, reduce: str, device: torch.device
) -> Tensor:
    rows = []
    for index, atoms in enumerate(frames):
        atoms.calc = None  # Selection never reads labels.
        try:
            values = as_tensor("the descriptor", function(atoms), device).detach().double()
            rows.append(_rows_of_frame(values, len(atoms), reduce))
        except ValueError as error:
            kind = NoSitesError if isinstance(error, NoSitesError) else ValueError
            raise kind(f"{place_of(frames, index)}: {error}") from error
    if len({row.shape[1] for row in rows}) > 1:
        raise ValueError("The descriptor's length differs between frames.")
    return torch.cat(rows)


def _rows_of_frame(values: Tensor, atoms: int, reduce: str) -> Tensor:
    if not values.isfinite().all():
        raise ValueError("the descriptor holds NaN or infinity.")
    if values.ndim == 2 and len(values) == atoms:
        return pool_sites(values, np.array([atoms]), reduce)
    if values.ndim > 1 or reduce in ("none", "extremes"):
        raise NoSitesError(
            f"the descriptor has shape {list(values.shape)}, "
            f"not a row for each of the {atoms} atoms."
        )
    return values.reshape(1, -1)


def _in_threads(function: Callable[[slice], Tensor], runs: Iterable[slice]) -> Iterator[Tensor]:
    """One run for each core is faster than all cores on one: the operations are many and small."""
    runs, threads = list(runs), torch.get_num_threads()
    workers = min(threads, len(runs), 8)
    if workers < 2:
        yield from map(function, runs)
        return
    waiting: deque[Future[Tensor]] = deque()
    try:
        with ThreadPoolExecutor(
            workers, "featurize", torch.set_num_threads, (threads // workers,)
        ) as pool:
            for run in runs:
                waiting.append(pool.submit(function, run))
                if len(waiting) > 2 * workers:
                    yield waiting.popleft().result()
            while waiting:
                yield waiting.popleft().result()
    finally:
        torch.set_num_threads(threads)
