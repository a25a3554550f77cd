"""How far each atom lies from those that are known, and how much of a pool is covered."""
