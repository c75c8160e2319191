"""Evaluating a model, fast and without changing its answer.

A solver sees a `target.Target`. An adapter gives a `model.Description`. Between them, `evaluator` chooses among the
shortcuts: `batching`, `precision` and `recording`, which keeps a `replay` honest. `runner` runs the model itself,
`verification` compares the two, and `calls` holds the state in which the user's code runs.
"""
