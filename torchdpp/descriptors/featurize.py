"""``torchdpp.featurize``: from frames to rows, with any descriptor."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import torch
from ase import Atoms
from torch import Tensor

from torchdpp.descriptors.describers import CPU, Describer, as_describer
from torchdpp.descriptors.protocol import DescriptorLike
from torchdpp.numerics.checks import one_of
from torchdpp.numerics.devices import full_precision
from torchdpp.numerics.pooling import REDUCTIONS
from torchdpp.numerics.runs import runs_of
from torchdpp.structures.pool import Pool, as_pool

Device = torch.device | str | None
Progress = Callable[[int], None]
CHUNK_ATOMS = 2048


def featurize(
    frames: Sequence[Atoms],
    descriptor: DescriptorLike,
    reduce: str = "mean",
    *,
    device: Device = None,
) -> Tensor:
    """Describe frames, without reading their labels.

    Args:
        frames: A pool, or any sequence of ``ase.Atoms``.
        descriptor: A :class:`Descriptor` such as :class:`ACE`; a potential; a pretrained model's
            name, such as ``"chgnet"``; a module from a PyG batch to site features; a function from
            ``Atoms`` to ``[d]`` or ``[atoms, d]``; or a list of these, side by side.
        reduce: Over each frame's sites: ``"mean"``, ``"sum"``, ``"none"``, or ``"extremes"`` for
            the mean, minimum and maximum side by side, in which one odd atom stays visible.
        device: Of the result, and where ACE works. The default is the descriptor's.

    Returns:
        float64 ``[frames, d]``; ``[atoms, d]`` for ``"none"`` and ``[frames, 3 d]`` for extremes.
    """
    pool = as_pool(frames)
    if len(pool) == 0:
        raise ValueError("frames is empty.")
    runs = runs_of(pool.atom_counts, CHUNK_ATOMS)
    features, done = None, 0
    for block in feature_blocks(pool, as_describer(descriptor, pool), reduce, runs, device):
        if features is None:
            features = block.new_empty(row_count(pool, reduce), block.shape[1])
        features[done : done + len(block)] = block
        done += len(block)
    assert features is not None
    return features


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
