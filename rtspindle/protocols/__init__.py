"""Stimulus scheduling, on sample time. It sees only messages, so it is plain Python."""
