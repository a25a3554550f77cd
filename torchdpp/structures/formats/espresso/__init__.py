"""Quantum ESPRESSO's pw.x.

``input.py`` reads its input, ``template.py`` makes jobs of that, and ``settings.py`` says which
runs give labels. ``output.py`` and ``xml.py`` read the results.
"""
