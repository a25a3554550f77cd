"""``torchdpp.featurize``: from frames to rows, with any descriptor."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain
from typing import Any

import numpy as np
import torch
from ase import Atoms
from torch import Tensor, nn

from torchdpp.descriptors.ace import ACE
from torchdpp.descriptors.ace_frames import ace_rows
from torchdpp.descriptors.latent import evaluating
from torchdpp.numerics.checks import as_tensor, one_of
from torchdpp.numerics.pooling import REDUCTIONS, pool_sites
from torchdpp.numerics.runs import runs_of
from torchdpp.structures.neighbours import pool_edges, suggest_cutoff
from torchdpp.structures.pool import Pool, as_pool, geometry_of, place_of

Progress = Callable[[int], None]
CHUNK_ATOMS = 2048


def featurize(
    frames: Sequence[Atoms],
    descriptor: Any,
    reduce: str = "mean",
    *,
    device: torch.device | str | None = None,
) -> Tensor:
    """Describe frames, without reading their labels.

    Args:
        frames: A pool, or any sequence of ``ase.Atoms``.
        descriptor: An :class:`ACE`; a potential; a module from a PyG batch to site features; a
            function from ``Atoms`` to ``[d]`` or ``[atoms, d]``; or a list of these, side by side.
        reduce: Over each frame's sites: ``"mean"``, ``"sum"``, ``"none"``, or ``"extremes"`` for
            the mean, minimum and maximum side by side, in which one odd atom stays visible.
        device: Of the result, and where ACE works. The default is the descriptor's.

    Returns:
        float64 ``[frames, d]``; ``[atoms, d]`` for ``"none"`` and ``[frames, 3 d]`` for extremes.
    """
    pool = as_pool(frames)
    if len(pool) == 0:
        raise ValueError("frames is empty.")
    features, done = None, 0
    for block in feature_blocks(
        pool, descriptor, reduce, runs_of(pool.atom_counts, CHUNK_ATOMS), device
    ):
        if features is None:
            features = block.new_empty(row_count(pool, reduce), block.shape[1])
        features[done : (done := done + len(block))] = block
    assert features is not None
    return features


def row_count(pool: Pool, reduce: str) -> int:
    return int(pool.atom_counts.sum()) if reduce == "none" else len(pool)


def feature_blocks(
    pool: Pool,
    descriptor: Any,
    reduce: str,
    runs: Iterable[slice],
    device: torch.device | str | None = None,
) -> Iterator[Tensor]:
    """The rows of each run of frames, in turn."""
    one_of("reduce", reduce, REDUCTIONS)
    parts = list(descriptor) if isinstance(descriptor, list | tuple) else [descriptor]
    if not parts or not all(map(callable, parts)):
        raise ValueError(f"descriptor must be a module or a function, not {descriptor!r}.")
    target = _device_of(parts[0]) if device is None else torch.device(device)
    target = torch.device("cpu") if target.type == "mps" else target  # it has no float64
    describers = [_describer(part, pool, reduce, target) for part in parts]
    widths = set()

    def describe(run: slice) -> Tensor:
        blocks = [describer(pool[run]).to(target) for describer in describers]
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks, dim=1)

    threaded = target.type == "cpu" and all(type(part) is ACE for part in parts)
    for block in _in_threads(describe, runs) if threaded else map(describe, runs):
        widths.add(block.shape[1])
        if len(widths) > 1:
            raise ValueError(f"The descriptor's length differs between frames: {sorted(widths)}.")
        yield block


def _device_of(descriptor: Any) -> torch.device:
    tensors = (
        chain(descriptor.parameters(), descriptor.buffers())
        if isinstance(descriptor, nn.Module)
        else ()
    )
    return next((tensor.device for tensor in tensors), torch.device("cpu"))


def _describer(
    descriptor: Any, pool: Pool, reduce: str, device: torch.device
) -> Callable[[Pool], Tensor]:
    def with_ace(frames: Pool) -> Tensor:
        geometry = geometry_of(frames)
        edges = pool_edges(frames, geometry, 0, descriptor.cutoff)
        rows = ace_rows(descriptor, geometry, edges, reduce in ("mean", "sum"), device)
        if reduce == "mean":
            return rows / torch.from_numpy(geometry.counts).to(rows)[:, None]
        return rows if reduce == "sum" else pool_sites(rows, geometry.counts, reduce)

    def with_module(frames: Pool) -> Tensor:
        from torchdpp.structures.graphs import to_batch

        dtype = next((p.dtype for p in descriptor.parameters()), torch.float64)
        batch = to_batch(frames, cutoff, labels=False).apply(
            lambda values: values.to(dtype) if values.is_floating_point() else values
        )
        with torch.no_grad(), evaluating(descriptor):
            sites = getattr(descriptor, "site_features", descriptor)(
                batch.to(_device_of(descriptor))
            )
        if not isinstance(sites, Tensor) or sites.ndim != 2 or len(sites) != len(batch.z):
            raise ValueError(
                "descriptor must give one row of features for each atom. "
                "To use a layer of a network, wrap it in LatentFeatures."
            )
        return pool_sites(sites.detach().to(device).double(), frames.atom_counts, reduce)

    def with_function(frames: Pool) -> Tensor:
        rows = [_call(descriptor, frames, at, reduce, device) for at in range(len(frames))]
        if len({row.shape[1] for row in rows}) > 1:
            raise ValueError("The descriptor's length differs between frames.")
        return torch.cat(rows)

    if type(descriptor) is ACE:
        return with_ace
    if not isinstance(descriptor, nn.Module):
        return with_function
    cutoff = getattr(descriptor, "cutoff", None) or suggest_cutoff(pool)
    return with_module


def _call(function: Any, frames: Pool, at: int, reduce: str, device: torch.device) -> Tensor:
    atoms = frames[at]
    atoms.calc = None
    try:
        values = as_tensor("the descriptor", function(atoms), device).detach().double()
        if not values.isfinite().all():
            raise ValueError("the descriptor holds NaN or infinity.")
        if values.ndim == 2 and len(values) == len(atoms):
            return pool_sites(values, np.array([len(atoms)]), reduce)
        if values.ndim > 1 or reduce in ("none", "extremes"):
            raise ValueError(
                f"the descriptor has shape {list(values.shape)}, "
                f"not a row for each of the {len(atoms)} atoms."
            )
    except ValueError as error:
        raise ValueError(f"{place_of(frames, at)}: {error}") from error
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
