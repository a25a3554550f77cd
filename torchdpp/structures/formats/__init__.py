"""The readers: one module for the files of each code."""
