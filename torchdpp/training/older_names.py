"""Arguments that earlier releases of the DataModule took. The list is closed."""

from dataclasses import replace
from typing import Any, TypedDict, TypeVar, cast

from torchdpp.curation.settings import Caching, Curation, DescriptorSource
from torchdpp.descriptors.files import FeatureSource
from torchdpp.numerics.checks import Numbers
from torchdpp.potentials.names import ModelSource
from torchdpp.selectors.dispatch import Method
from torchdpp.structures.reading import PoolLike

Value = TypeVar("Value")
RENAMED = {"size": "k", "selector": "method", "cutoff": "graph_cutoff", "layer": "reselect_layer"}


class OlderArguments(TypedDict, total=False):
    """Those that are not in ``RENAMED`` are settings of ``Curation``, under the same names.

    A user's own ``LightningCLI`` finds its options here.
    """

    size: int | None
    selector: Method
    cutoff: float | None
    layer: str | None
    cost: str | Numbers | None
    descriptor: DescriptorSource | None
    features: FeatureSource | None
    features_key: str | list[str] | None
    given_features: FeatureSource | None
    weights: str | Numbers | None
    min_per_group: int
    min_distance: float | None
    train_on: str | None
    level: str | None
    teacher: ModelSource | None
    max_force: float | None
    max_energy: float | None
    config_weights: bool
    cache: Caching


def todays_name(name: str) -> str | None:
    """As a key of a config's ``data`` section, or ``None`` if this is not an older argument."""
    if name not in OlderArguments.__annotations__:
        return None
    return RENAMED.get(name, f"curation.{name}")


def renamed(older: OlderArguments, name: str, value: Value) -> Value:
    """The value of one of the ``RENAMED`` arguments, under whichever name it was given."""
    earlier = cast(Value, older.get(name))
    if earlier is not None and value is not None:
        raise ValueError(f"{name} is the older name of {RENAMED[name]}. Give only one of them.")
    return value if earlier is None else earlier


def whole_curation(
    curation: Curation | None, method: Method | None, given: PoolLike | None, older: OlderArguments
) -> Curation:
    """With the settings that the DataModule was given one by one in place of its own."""
    if not isinstance(curation, Curation | None):
        raise ValueError(f"curation must be a torchdpp.Curation, not {curation!r}.")
    for name in older:
        if name in Curation.__dataclass_fields__ and todays_name(name) is None:
            raise ValueError(
                f"{name} is a setting of Curation: pass curation=Curation({name}=...)."
            )
        if todays_name(name) is None:
            raise TypeError(f"CurationDataModule got an unexpected keyword argument {name!r}")
    settings: dict[str, Any] = {name: value for name, value in older.items() if name not in RENAMED}
    settings |= {"method": method, "given": given}
    stated = {name: value for name, value in settings.items() if value is not None}
    return replace(curation or Curation(), **stated)
