"""After the night: scores against marks, and calibration."""
