"""Successive mutations: queen control first, and then the workers' reply."""
