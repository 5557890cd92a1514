"""The sleeper's state."""
