"""A tall matrix read in float64 blocks, from memory, a memory map or several processes."""

import math
import mmap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor
from torch.distributed import ProcessGroup

from torchdpp.numerics.checks import Matrix
from torchdpp.numerics.ranks import Ranks
from torchdpp.numerics.runs import runs_of

Index = slice | Tensor
BLOCK_ENTRIES = 2**21
COPY_ENTRIES = 2**26  # a memory map up to this size may be copied into memory: 512 MB
SCATTERED_ROWS = 128  # between releases of a memory map, since each row may map a megabyte of it
REDUCTIONS = ("mean", "sum", "none", "extremes")


@dataclass(frozen=True)
class Rows:
    """This process's rows of a matrix. Row numbers run through the ranks in order.

    Attributes:
        read: Gives local rows as float64, ``[n, width]``. Callers must not write to them.
        size: Rows held here; ``offset`` of the ``total`` come before them.
        on_disk: Whether the source is a memory map, which may be larger than memory.
        peak: The largest magnitude in the source, before any ``map``.
    """

    read: Callable[[Index], Tensor]
    size: int
    width: int
    device: torch.device
    total: int
    offset: int = 0
    ranks: Ranks = field(default_factory=Ranks)
    on_disk: bool = False
    peak: float = 1.0

    @classmethod
    def of(cls, matrix: Tensor) -> "Rows":
        """Trusted rows of one process."""
        size, width = matrix.shape
        return cls(lambda index: matrix[index].double(), size, width, matrix.device, size)

    @property
    def fits(self) -> bool:
        """Whether every rank can afford a float64 copy of its rows."""
        return not self.on_disk or self.total * self.width <= COPY_ENTRIES * self.ranks.count

    @property
    def alone(self) -> bool:
        return self.ranks.group is None

    def slices(self, multiple: int = 1) -> Iterator[slice]:
        step = max(BLOCK_ENTRIES // max(self.width, 1), 256)
        step = -(-step // multiple) * multiple
        return (slice(at, min(at + step, self.size)) for at in range(0, self.size, step))

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        return ((span, self.read(span)) for span in self.slices())

    def collect(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """A row-wise function of all local rows, computed block by block."""
        empty = function(self.read(slice(0, 0)))
        result = empty.new_empty(self.size, *empty.shape[1:])
        for span, block in self.blocks():
            result[span] = function(block)
        return result

    def dense(self) -> Tensor:
        return self.read(slice(0, self.size))

    def take(self, indices: Tensor) -> Tensor:
        """Rows by their global numbers, on every rank."""
        if self.alone:
            return self.read(indices)
        mine = (indices >= self.offset) & (indices < self.offset + self.size)
        local = self.read(indices[mine] - self.offset)
        rows = local.new_zeros(len(indices), self.width)
        rows[mine] = local
        return self.ranks.sum(rows)

    def marked(self, mask: Tensor) -> Tensor:
        """The global numbers of the rows that the ranks' masks mark, on every rank."""
        return self.ranks.concatenate(mask.nonzero()[:, 0] + self.offset)

    def reading(self, read: Callable[[Index], Tensor], width: int | None = None) -> "Rows":
        """Other columns for the same rows, computed when they are read."""
        return replace(self, read=read, width=self.width if width is None else width)

    def map(self, function: Callable[[Tensor], Tensor], width: int | None = None) -> "Rows":
        return self.reading(lambda index: function(self.read(index)), width)

    def scaled(self, factors: Tensor) -> "Rows":
        return self.reading(lambda index: self.read(index) * factors[index, None])

    def holding(self, matrix: Tensor) -> "Rows":
        """Other columns for the same rows, held in memory."""
        return replace(self, read=Rows.of(matrix).read, width=matrix.shape[1], on_disk=False)

    def subset(self, keep: Tensor) -> "Rows":
        """The local rows ``keep``, numbered afresh."""
        local = replace(self, read=lambda index: self.read(keep[index]), size=len(keep))
        return local.shared_by(self.ranks)

    def shared_by(self, ranks: Ranks) -> "Rows":
        """These rows of one process as its shard of a matrix. Every rank must call this."""
        sizes = ranks.gather(self.size)
        return replace(self, total=sum(sizes), offset=sum(sizes[: ranks.rank]), ranks=ranks)

    def followed_by(self, extra: Tensor | None) -> "Rows":
        """These rows and then any ``extra``, which the last rank holds."""
        if extra is None:
            return self
        total = self.total + len(extra)
        if self.ranks.rank < self.ranks.count - 1:
            return replace(self, total=total)

        def read(index: Index) -> Tensor:
            if isinstance(index, slice):
                local = self.read(slice(min(index.start, self.size), min(index.stop, self.size)))
                rest = extra[max(index.start - self.size, 0) : max(index.stop - self.size, 0)]
                return torch.cat([local, rest]) if len(rest) else local
            inside = index < self.size
            rows = extra[(index - self.size).clamp(min=0)]
            rows[inside] = self.read(index[inside])
            return rows

        return replace(self, read=read, size=self.size + len(extra), total=total)

    def held_if_it_fits(self) -> "Rows":
        """The same rows, computed once and kept in memory if there is room."""
        return self.holding(self.collect(lambda block: block)) if self.fits else self

    def to(self, device: torch.device | str | None) -> "Rows":
        """The rows as they are read onto a device. MPS has no float64, so there they stay."""
        target = self.device if device is None else torch.device(device)
        if target.type == "mps" or target == self.device:
            return self

        def read(index: Index) -> Tensor:
            if isinstance(index, Tensor):
                index = index.to(self.device)
            return self.read(index).to(target)

        return replace(self, read=read, device=target)

    def zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=torch.float64, device=self.device)


Features = Matrix | Rows


def as_rows(features: Features, name: str = "features", group: ProcessGroup | None = None) -> Rows:
    """Check a user's matrix, or this rank's shard of it."""
    if isinstance(features, Rows) and group is None:
        return features
    ranks, problem = Ranks(group), None
    try:
        rows = _wrap(features, name)
        peak = _peak(rows, name)
    except ValueError as error:
        problem = str(error)
    ranks.raise_together(problem)
    sizes, widths, peaks, disks = zip(
        *ranks.gather((rows.size, rows.width, peak, rows.on_disk)), strict=True
    )
    if len(set(widths)) > 1:
        raise ValueError(f"{name} must have the same columns on every rank, not {list(widths)}.")
    offset = sum(sizes[: ranks.rank])
    return replace(
        rows, total=sum(sizes), offset=offset, ranks=ranks, on_disk=any(disks), peak=max(peaks)
    )


def as_given(given: Features | None, rows: Rows) -> Tensor | None:
    """Labelled rows, ``[n, width]`` beside ``rows``; ``None`` if there are none."""
    if given is None:
        return None
    matrix = as_rows(given, "given").dense().detach().to(rows.device)
    if matrix.shape[1] != rows.width:
        raise ValueError(f"given has {matrix.shape[1]} columns, but features has {rows.width}.")
    return matrix if len(matrix) else None


def home_device(features: Features) -> torch.device:
    """Where results go."""
    return features.device if isinstance(features, Tensor | Rows) else torch.device("cpu")


def _wrap(features: Features, name: str) -> Rows:
    if isinstance(features, Rows):
        return features
    if isinstance(features, Tensor):
        real = not features.is_complex() and features.layout == torch.strided
    else:
        try:
            features = features if isinstance(features, np.memmap) else np.asarray(features)
        except ValueError as error:
            raise ValueError(f"{name} must be a matrix, with rows of one length.") from error
        real = features.dtype.kind in "fiub"
    if not real:
        raise ValueError(f"{name} must be a dense array of real numbers, not {features.dtype}.")
    if features.ndim != 2 or features.shape[1] == 0:
        raise ValueError(f"{name} must have shape [rows, columns], not {list(features.shape)}.")
    if isinstance(features, Tensor):
        # MPS has no float64, and nothing less is exact.
        return Rows.of(features.cpu() if features.device.type == "mps" else features)
    size, width = features.shape
    on_disk = isinstance(features, np.memmap)
    return Rows(_array_reader(features), size, width, torch.device("cpu"), size, on_disk=on_disk)


def _array_reader(array: np.ndarray) -> Callable[[Index], Tensor]:
    mapping = getattr(array, "_mmap", None) if getattr(array, "mode", "") == "r" else None
    release = getattr(mapping, "madvise", None) if array.size > COPY_ENTRIES else None

    def read(index: Index) -> Tensor:
        if isinstance(index, slice):
            block = np.array(array[index], dtype=np.float64, order="C")
        else:
            block = np.empty((len(index), array.shape[1]))
            step = SCATTERED_ROWS if release else 2048
            for start in range(0, len(index), step):
                block[start : start + step] = array[index[start : start + step].cpu().numpy()]
                if release and start:
                    release(mmap.MADV_DONTNEED)
        if release:
            # Pages that were read would otherwise count towards this process's memory.
            release(mmap.MADV_DONTNEED)
        return torch.from_numpy(block)

    return read


@torch.no_grad()
def _peak(rows: Rows, name: str) -> float:
    extremes = rows.zeros(2)
    for _, block in rows.blocks():
        extremes = torch.maximum(extremes, torch.stack(block.aminmax()).abs())
    peak = float(extremes.max())
    if not math.isfinite(peak):
        row = int(rows.collect(lambda block: ~block.isfinite().all(dim=1)).nonzero()[0])
        raise ValueError(f"{name} holds NaN or infinity in row {row}. Remove or mend that row.")
    return peak


def pool_sites(sites: Tensor, counts: np.ndarray, reduce: str) -> Tensor:
    """``[atoms, d]`` to one row for each frame, whose numbers of atoms are ``counts``."""
    if reduce == "none":
        return sites
    lengths = torch.from_numpy(np.array(counts)).to(sites.device)
    kinds = ("mean", "min", "max") if reduce == "extremes" else (reduce,)
    return torch.cat([torch.segment_reduce(sites, kind, lengths=lengths) for kind in kinds], dim=1)


def by_frame(values: Tensor, reduce: str, counts: Tensor) -> Tensor:
    """``[frames]`` from ``[atoms]``, also on a rank that holds no frames."""
    return torch.segment_reduce(values, reduce, lengths=counts) if len(counts) else values


def pool_rows(rows: Rows, counts: np.ndarray, reduce: str) -> Rows:
    """The same for rows that may be on disk. Only a block of the sites is held at a time."""
    if reduce == "none":
        return rows
    starts = np.concatenate([[0], counts.cumsum()])
    pooled = rows.zeros(len(counts), rows.width * (3 if reduce == "extremes" else 1))
    for run in runs_of(counts, BLOCK_ENTRIES // rows.width):
        sites = rows.read(slice(int(starts[run.start]), int(starts[run.stop])))
        pooled[run] = pool_sites(sites, counts[run], reduce)
    return as_rows(pooled) if len(pooled) else Rows.of(pooled)
