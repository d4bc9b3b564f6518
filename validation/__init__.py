"""Whether to trust it: comparison, calibration, plots, test signals and experiments."""
