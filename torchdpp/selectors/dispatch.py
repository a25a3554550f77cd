"""``torchdpp.select``, and the table of the methods' names."""

from collections.abc import Mapping

from torch import Tensor
from torch.distributed import ProcessGroup

from torchdpp.dpp.process import DPP as Process
from torchdpp.numerics.checks import Indices, Names, Numbers, one_of
from torchdpp.numerics.rows import Features
from torchdpp.selectors.auto import Auto, ForceDPP
from torchdpp.selectors.base import Selector
from torchdpp.selectors.custom import Custom, SelectorFunction
from torchdpp.selectors.determinantal import DPP
from torchdpp.selectors.entropy import Entropy
from torchdpp.selectors.farthest import FPS
from torchdpp.selectors.greedy import Greedy
from torchdpp.selectors.kmeans import KMeans
from torchdpp.selectors.machinery.drawing import draw_once, refuse_unused
from torchdpp.selectors.machinery.task import Conditions
from torchdpp.selectors.maxvol import MaxVol
from torchdpp.selectors.uniform import Random
from torchdpp.storage.class_paths import ClassSpec, instantiate

METHODS: dict[str, type[Selector]] = {
    "auto": Auto,
    "dpp": DPP,
    "random": Random,
    "kmeans": KMeans,
    "maxvol": MaxVol,
    "greedy": Greedy,
    "fps": FPS,
    "entropy": Entropy,
}
Method = str | Selector | SelectorFunction | ClassSpec


def select(
    features: Features,
    k: int | None = None,
    method: Method = "auto",
    seed: int | None = 0,
    *,
    given: Features | None = None,
    exclude: Indices | None = None,
    budget: float | None = None,
    cost: Numbers | None = None,
    weights: Numbers | None = None,
    groups: Names | None = None,
    min_per_group: int = 0,
    sites: Indices | None = None,
    given_sites: Indices | None = None,
    site_weights: Numbers | None = None,
    process_group: ProcessGroup | None = None,
) -> Tensor:
    """Choose the rows worth labelling.

    Args:
        features: ``[rows, d]``: a tensor on any device, an array or a memory map.
        k: How many. Give this or ``budget``.
        method: A name, a module from ``torchdpp.selectors``, or your own module or function
            ``(features, k)``, which is also passed those of ``seed``, ``generator``, ``given``,
            ``cost``, ``budget``, ``weights``, ``sites`` and ``site_weights`` that it names.
        seed: The same seed gives the same rows. ``None`` draws afresh.
        given: ``[n, d]`` rows that are labelled already. Copies of them are chosen last.
        exclude: Rows that are never chosen.
        budget: The most that the chosen rows' ``cost`` may sum to. No row left out still fits.
        cost: ``[rows]``, above zero.
        weights: ``[rows]`` quality scores, for ``dpp``. A row of weight zero is never chosen.
        groups: ``[rows]`` names or numbers.
        min_per_group: So many rows are first chosen within each group.
        sites: ``[frames]`` atom counts. ``features`` and ``given`` then have a row for each atom,
            while the result and the arguments above are by frame. ``auto`` then chooses for forces.
        given_sites: The atom counts of the frames in ``given``. Without them, each of its rows
            counts as a frame of one atom.
        site_weights: ``[atoms]``: the likely size of the force on each atom, in any unit. ``auto``
            looks harder where it is large. ``select_frames`` estimates it from the structures.
        process_group: ``features``, ``cost`` and the atom counts are then this rank's shard. Rows
            are numbered through the ranks in order, and every rank gets the same result.

    Returns:
        Distinct int64 rows on the device of ``features``, in order of choice.

    Example:
        >>> sorted(select([[1.0, 0], [1, 0], [0, 1]], 2, "dpp", exclude=[0]).tolist())
        [1, 2]
    """
    selector = as_selector(method)
    conditions = Conditions(
        given=given,
        exclude=exclude,
        cost=cost,
        weights=weights,
        groups=groups,
        min_per_group=min_per_group,
        sites=sites,
        given_sites=given_sites,
        site_weights=site_weights,
        process_group=process_group,
    )
    require_use_of(selector, conditions)
    return draw_once(selector, features, k, budget, seed, conditions)


def as_selector(method: Method) -> Selector:
    """A selector from a name, a function, or a config's ``class_path`` and ``init_args``."""
    names_process = isinstance(method, Mapping) and method.get("class_path") == "torchdpp.DPP"
    if names_process or method is Process or isinstance(method, Process):
        raise ValueError(
            "torchdpp.DPP is a process over one matrix, and not a method. "
            'Pass "dpp", or torchdpp.selectors.KDPP(...) with its options.'
        )
    if isinstance(method, Mapping):
        return as_selector(instantiate(method))
    if isinstance(method, type):
        raise ValueError(f"method must be an instance: write {method.__name__}().")
    if not callable(method):
        return METHODS[one_of("method", method, METHODS)]()
    if isinstance(method, Selector) and type(method).forward is Selector.forward:
        return method
    return Custom(method)


def for_forces(selector: Selector) -> Selector:
    """The form of a method that chooses for forces. A ``KDPP`` with options of its own has none."""
    return ForceDPP() if type(selector) is DPP and repr(selector) == repr(DPP()) else selector


def require_use_of(selector: Selector, arguments: Mapping[str, object]) -> None:
    """Refuse ``given``, ``weights`` or ``process_group`` if the selector would ignore it."""
    refuse_unused(selector, arguments, (kind() for kind in METHODS.values()))
