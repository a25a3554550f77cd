"""Frames as points on a map, for our pages and for the viewer at https://chemiscope.org."""

import gzip
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from importlib.resources import files

import numpy as np
from ase.data import chemical_symbols

from torchdpp.descriptors.novelty import COVERED, MAX_OF_SEEN_ELEMENT
from torchdpp.numerics.rows import Rows
from torchdpp.numerics.runs import first_to_reach
from torchdpp.reports.page import Page
from torchdpp.selectors.machinery.points import embedding
from torchdpp.structures.geometry import Geometry
from torchdpp.structures.pool import Pool, geometry_of

POOL, LABELLED, PICKED = 0, 1, 2
ROLES = ("Pool", "Labelled (given)", "Picks")
SCRIPTS = ("columns.js", "colours.js", "map.js", "tables.js", "start.js")
DECIMALS = 4
# A higher novelty is no measurement, and the page has these words in its place.
UNSEEN = {"above": MAX_OF_SEEN_ELEMENT, "text": "unseen element"}
MAX_ATOMS = 200_000  # Chemiscope holds all structures in the browser's memory.
AXES = ("First principal axis", "Second principal axis")


@dataclass(frozen=True)
class Explorer:
    """The points are the pool's frames and then the given ones.

    Attributes:
        pools: Those two, or the pool alone.
        places: ``[points, 2]`` on the map.
        roles: ``[points]``, each a place in ``ROLES``.
        columns: ``[points]`` by their headings: numbers, with NaN for none, or text.
        colours: The headings of those that the map can be coloured by.
        interest: ``[points]``. An export that cannot hold all frames takes the highest.
    """

    pools: list[Pool]
    places: np.ndarray
    roles: np.ndarray
    columns: dict[str, np.ndarray]
    colours: list[str]
    interest: np.ndarray


def map_places(rows: Rows) -> np.ndarray:
    """``[frames, 2]``: on the two leading principal axes of the frames' standardised rows."""
    place, _ = embedding(rows)
    places = rows.collect(lambda block: place(block)[:, -2:]).flip(1).cpu().double().numpy()
    return np.pad(places, [(0, 0), (0, 2 - places.shape[1])])


def stacked(parts: Sequence[Mapping[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The columns of the first part, with those of the others below. What they lack is empty."""
    columns = {}
    for name, first in parts[0].items():
        nothing = np.array("" if first.dtype == object else np.nan)
        pieces = [part.get(name, nothing.repeat(len(part["Frame"]))) for part in parts]
        columns[name] = np.concatenate(pieces, dtype=object if first.dtype == object else float)
    return columns


def add_explorer(
    page: Page, explorer: Explorer, caption: str, limits: Mapping[str, float] | None = None
) -> None:
    """A column's colours turn from blue to warm at its entry in ``limits``, as novelty's do."""
    columns = {n: c for n, values in explorer.columns.items() if (c := _packed(values)) is not None}
    for name, column in columns.items():
        if name.startswith("Novelty"):
            column |= {"limit": COVERED, "placeholder": UNSEEN}
        elif limits and name in limits:
            column["limit"] = limits[name]
    data = {
        "x": explorer.places[:, 0].round(DECIMALS + 1).tolist(),
        "y": explorer.places[:, 1].round(DECIMALS + 1).tolist(),
        "roles": explorer.roles.tolist(),
        "roleNames": ROLES,
        "columns": columns,
        "colours": [name for name in explorer.colours if name in columns],
    }
    folder = files("torchdpp.reports") / "browser"
    page.styles.append((folder / "explorer.css").read_text("utf-8"))
    page.script = "\n".join((folder / name).read_text("utf-8") for name in SCRIPTS)
    page.parts += [
        (folder / "explorer.html").read_text("utf-8").replace("{caption}", escape(caption)),
        f'<script type="application/json" id="points">{_json(data)}</script>',
    ]


def add_table(page: Page, name: str, points: np.ndarray, headings: Sequence[str]) -> None:
    """A sortable table of some of the explorer's points, which starts in this order."""
    data = _json({"points": points.tolist(), "headings": list(headings)})
    script = f'<script type="application/json">{data}</script>'
    page.parts.append(f'<div class="frames" id="{escape(name)}">{script}</div>')


def _packed(values: np.ndarray) -> dict[str, object] | None:
    """Text goes as codes into a list of names. A column with nothing in it is dropped."""
    if values.dtype == object:
        names = sorted(set(values))
        codes = {name: code for code, name in enumerate(names)}
        return {"names": names, "values": [codes[v] for v in values]} if any(names) else None
    is_known = np.isfinite(values)
    if not is_known.any():
        return None
    is_whole = bool((values[is_known] % 1 == 0).all() and abs(values[is_known]).max() < 1e15)
    numbers = np.where(is_known, values, 0).round(DECIMALS).astype(int if is_whole else float)
    return {"values": np.where(is_known, numbers.astype(object), np.array(None)).tolist()}


def _json(data: object) -> str:
    """Without a ``<``, no text of the user's can end the element that holds this."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def chemiscope_file(explorer: Explorer, atom_novelty: np.ndarray) -> tuple[bytes, int]:
    """Compressed JSON, and how many frames it holds. ``atom_novelty`` is of the pool's atoms."""
    geometry = Geometry.join(map(geometry_of, explorer.pools))
    order = np.argsort(-explorer.interest, kind="stable")
    shown = np.sort(first_to_reach(MAX_ATOMS, order, geometry.counts))
    columns = dict(zip(AXES, explorer.places.T, strict=True)) | explorer.columns
    columns["Role"] = np.array(ROLES, dtype=object)[explorer.roles]
    properties = {}
    for name, values in columns.items():
        if listed := _listed(values[shown]):
            properties[name] = {"target": "structure", "values": listed}
    of_atoms = np.pad(atom_novelty, (0, len(geometry.numbers) - len(atom_novelty)))
    properties["Novelty of each atom"] = {
        "target": "atom",
        "values": of_atoms[geometry.atoms_of(shown)].round(2).tolist(),
    }
    part = geometry.take(shown)
    dataset = {
        "meta": {"name": "torchdpp"},
        "structures": [_structure(part, frame) for frame in range(len(part))],
        "properties": properties,
        "environments": [
            {"structure": frame, "center": atom, "cutoff": 3.5}
            for frame, count in enumerate(part.counts.tolist())
            for atom in range(count)
        ],
        "settings": {
            "target": "structure",
            "map": {
                "x": {"property": AXES[0]},
                "y": {"property": AXES[1]},
                "color": {"property": "Novelty"},
            },
        },
    }
    text = json.dumps(dataset, separators=(",", ":"), allow_nan=False)
    return gzip.compress(text.encode(), compresslevel=4, mtime=0), len(shown)


def _listed(values: np.ndarray) -> list[object]:
    """JSON has no NaN, so a missing number is zero. A column with nothing in it is dropped."""
    if values.dtype == object:
        # Chemiscope's plots read a few tags of HTML in text.
        texts = [text.replace("<", "(").replace(">", ")") for text in values]
        return [text or "(none)" for text in texts] if any(texts) else []
    if not np.isfinite(values).any():
        return []
    return np.where(np.isfinite(values), values, 0.0).round(4).tolist()


def _structure(geometry: Geometry, frame: int) -> dict[str, object]:
    atoms = slice(geometry.starts[frame], geometry.starts[frame + 1])
    names = [chemical_symbols[number] for number in geometry.numbers[atoms].tolist()]
    x, y, z = geometry.positions[atoms].round(4).T.tolist()
    structure: dict[str, object] = {"size": len(names), "names": names, "x": x, "y": y, "z": z}
    if geometry.pbc[frame].any() and geometry.cells[frame].any(axis=1).all():
        structure["cell"] = geometry.cells[frame].round(4).ravel().tolist()
    return structure
