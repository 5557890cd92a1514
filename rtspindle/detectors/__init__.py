"""The compiled detectors, the gate and channel health.

Each module has the same three parts: a record of constants (its plan), a record of state for one
tile of eight channels, and kernels. `set_*` functions fill the records from settings.
"""
