"""The files of other programs. ``detection.py`` has the table of readers.

Each DFT code has a folder, which holds the readers of its outputs and the writer of its jobs.
``dft.py`` has what those three have in common.
"""
