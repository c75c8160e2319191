"""Adapters that turn a user's model into a potential V = -log density on unconstrained Rᵈ."""
