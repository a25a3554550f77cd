"""Descriptors: ACE, learned features, outside descriptors and their cache."""
