"""Pools of structures: reading, writing, neighbour lists and graphs."""
