"""The one road from a ``Pool`` to a ``Selection``, which every command and the DataModule take.

The settings are a ``Curation`` (settings.py). A ``PreparedPool`` (prepared.py) applies them to a
pool, and makes the selector's ``Task`` (tasks.py). Each draw is a ``Selection`` (selection.py).
"""
