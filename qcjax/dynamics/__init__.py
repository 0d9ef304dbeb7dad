"""Trajectories of one model."""
