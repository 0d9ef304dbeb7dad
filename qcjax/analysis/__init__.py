"""Margins, equilibria and boundaries of one model."""
