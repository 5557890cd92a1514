"""Simulated sleepers, and amplifiers that play them."""
