"""CP2K.

``input.py`` reads its input, ``template.py`` makes jobs of that, and ``settings.py`` says which
runs give labels. ``output.py`` and ``trajectory.py`` read the results.
"""
