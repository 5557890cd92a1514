"""Stimulus clients. They know the bus, and never the engine."""
