"""Potentials from Pyro models."""
