"""Adapters that turn a user's model into a potential V = -log density on unconstrained Rᵈ.

`base` says what every adapter must describe, and `engine/` evaluates that description. The adapter of a torch function
is `log_prob`, on which `module` and `data` build. That of a Pyro model is the folder `pyro`.
"""
