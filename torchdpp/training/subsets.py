"""How the DataModule chooses its first subset, and the ones after it."""

from typing import Any

import numpy as np
from torch import nn

from torchdpp.descriptors.files import load_features
from torchdpp.descriptors.latent import LatentFeatures
from torchdpp.numerics.checks import one_of
from torchdpp.numerics.rows import as_rows
from torchdpp.selectors.dispatch import as_selector
from torchdpp.storage.class_paths import instantiate
from torchdpp.structures.pool import Pool
from torchdpp.training.curation import LEVELS, default_level, select_frames


class Curator:
    """The arguments are those of ``CurationDataModule``."""

    def __init__(
        self,
        selector: Any,
        descriptor: Any,
        features: Any,
        train_on: str,
        level: str | None,
        grow_by: int | None,
        max_size: int | None,
        layer: str | None,
    ) -> None:
        if descriptor is not None and features is not None:
            raise ValueError("Give either descriptor or features.")
        self.selector = as_selector(
            instantiate(selector) if isinstance(selector, dict) else selector
        )
        self.descriptor = instantiate(descriptor) if isinstance(descriptor, dict) else descriptor
        self.features = features
        self.level = one_of("level", level or default_level(train_on, features), LEVELS)
        self.grow_by, self.max_size, self.layer = grow_by, max_size, layer

    def first(self, pool: Pool, candidates: np.ndarray, size: int, seed: int) -> np.ndarray:
        """Positions in ``candidates``, which index ``pool``."""
        features = None
        if self.features is not None:
            rows = as_rows(load_features(self.features))
            if rows.size != len(pool):
                raise ValueError(
                    f"features has {rows.size} rows, but the pool has {len(pool)} frames."
                )
            features = rows.subset(rows.zeros().new_tensor(candidates).long())
        options = {"descriptor": self.descriptor, "features": features, "level": self.level}
        return select_frames(pool[candidates], size, self.selector, seed, **options).numpy()

    def next(
        self, candidates: Pool, chosen: np.ndarray, model: nn.Module, cutoff: float, seed: int
    ) -> np.ndarray:
        if self.layer is None and not hasattr(model, "site_features"):
            raise ValueError(
                "To re-select, give the model a site_features(batch) method, or set layer."
            )
        descriptor = model if self.layer is None else LatentFeatures(model, self.layer, cutoff)
        level = "frames" if self.level == "frames" else "sites"
        options: dict[str, Any] = {"descriptor": descriptor, "level": level}
        if self.grow_by is None:
            return select_frames(candidates, len(chosen), self.selector, seed, **options).numpy()
        count = min(
            self.grow_by, min(self.max_size or len(candidates), len(candidates)) - len(chosen)
        )
        if count <= 0:
            return chosen
        if "given" in self.selector.uses:
            options["given"] = candidates[chosen]
        rest = np.delete(np.arange(len(candidates)), chosen)
        added = select_frames(candidates[rest], count, self.selector, seed, **options)
        return np.concatenate([chosen, rest[added.numpy()]])
