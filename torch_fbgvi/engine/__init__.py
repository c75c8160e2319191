"""Evaluating a model, fast and without changing its answer.

A solver sees a `target.Target`, and an adapter gives a `model.Description`. Between them stands the `evaluator`, which
runs the user's own code through a `runner`, or takes one of three shortcuts:

- `batching` runs many points at once, by vmap.
- `precision` runs a float32 model in float64.
- `recording` runs a `replay` of the model's torch operations in place of the model.

`verification` compares each shortcut with the user's code, and `agreement` says how close they must be. `calls` owns
the state in which the user's code runs, and `couplings` reads the pattern of the Hessian from one run.
"""
