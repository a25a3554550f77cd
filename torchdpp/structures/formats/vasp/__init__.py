"""VASP.

``input.py`` reads its input, ``template.py`` makes jobs of that, and ``settings.py`` says which
runs give labels. The other modules read the files that they are named for.
"""
