"""The steps of a fit, and when they end. A solver only steps, and `fitting/` owns the loop.

`adaptive/` is the default solver, and takes its steps with `descent.py`. `fixed.py` and `laplace.py` are the other
methods. `causes.py` explains how a fit has ended, and `modes/` looks for the optima that it has missed.
"""
