"""Runs a description of a model on batches of points. It alone calls the user's code."""
