"""Slow waves: downstates, troughs and phase."""
