"""Inputs, random streams, memory and refusals."""
