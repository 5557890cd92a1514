"""Benchmarks and fitting scripts. Run each from the checkout, as `python -m bench.<name>`."""
