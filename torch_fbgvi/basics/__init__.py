"""Inputs, random streams, memory, the clock and refusals."""
