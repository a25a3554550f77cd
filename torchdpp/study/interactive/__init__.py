"""The map and the tables that ``inspect`` and ``select --report`` share, and their export."""
