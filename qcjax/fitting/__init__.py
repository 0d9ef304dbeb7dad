"""Fitting: targets, the optimiser, and uncertainty."""
