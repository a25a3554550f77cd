"""Bounds far above real use, which turn a damaged file into a quick refusal."""

MAX_ATOMS = 10_000_000  # in one frame
MAX_LINE = 4_000_000  # characters
MAX_COLUMNS = 100_000  # on an atom's line
MAX_NEIGHBOURS = 5_000  # of one atom, within the cutoff
MAX_COORDINATE = 1e6  # Å
MIN_VOLUME = 0.25  # Å^3 for each atom of a periodic cell
MIN_DISTANCE = 1e-3  # Å: closer atoms are at the same position
