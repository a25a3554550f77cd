"""The one road from structures to a subset, which every command and the DataModule take.

A ``Curation`` (settings.py) says how to choose. A ``PreparedPool`` (prepared.py) applies it to a
pool, and does the work that draws share. Each draw is a ``Selection`` (selection.py).
"""
