"""Readers of a scorer's work: hypnograms and marks."""
