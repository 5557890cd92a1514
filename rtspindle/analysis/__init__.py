"""After the night: scores, calibration, the papers' offline methods, and analyses of a run."""
