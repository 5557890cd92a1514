"""The parts that several detectors are built from."""
