"""The solver's part of a checkpoint: tensors and plain data, under names that do not follow a solver's fields.

An iterate is a list of its mean, its stored factor and its flat learned parameters. An outcome is None, or a list of
the status and the message. The default solver writes:

    stage            "warm-up", "pilot", "first set" or "later set"
    steps            how many it has taken
    start, iterate   iterates
    previous         the optimum on the set of draws before, or None
    metric           the stored factor that whitens the learned parameters
    secants          pairs of a step and its change of gradient, oldest first
    local            whether L-BFGS has taken over
    length           the share of the last step that was accepted
    objectives       the objective at each step on this set
    pairs, previous_pairs, previous_error, flatness, stalls   the stop rule's record
    family           during the warm-up, a low-rank family that is to follow it, and otherwise None
    elbo, distance, outcome

A fixed step size writes steps, failures, averaged (counts), iterate, average, reference (iterates or None), trust (a
list of the radius, the gain, the last displacement and its slope) and outcome.
"""

from __future__ import annotations

from typing import Any

from .. import families
from .base import Iterate, Outcome

_ITERATES = ("start", "iterate", "previous", "average", "reference")


def encode(**entries: Any) -> dict[str, Any]:
    """`entries` as plain data."""
    for name in filter(entries.get, _ITERATES):
        mean, factor, parameters = entries[name]
        entries[name] = mean, factor.store(), parameters
    return {name: list(value) if isinstance(value, tuple) else value for name, value in entries.items()}


def decode(saved: dict[str, Any]) -> dict[str, Any]:
    """The inverse of `encode`, for any format."""
    entries = _from_format_1(saved) if "search" in saved else dict(saved)
    for name in filter(entries.get, _ITERATES):
        mean, factor, parameters = entries[name]
        entries[name] = Iterate(mean, families.restore(factor), parameters)
    if entries.get("family"):
        entries["family"] = families.restore_family(entries["family"])
    return {**entries, "outcome": entries["outcome"] and Outcome(*entries["outcome"])}


def _from_format_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Format 1 numbered the stages and nested the search. Its draws were others, so its objectives are dropped."""
    stage = {-2: "warm-up", -1: "pilot", 0: "first set"}.get(saved["stage"], "later set")
    return {**saved, **saved["search"], "stage": stage, "pairs": saved["num_pairs"], "objectives": []}
