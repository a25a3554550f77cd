"""Comparison of methods, statistics and the HTML report."""
