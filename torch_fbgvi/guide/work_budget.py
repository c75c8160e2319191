"""How much work the guide may do beyond the script's own.

Each step of the script earns credit, and each run of the model by the guide spends it. Costs are estimated from the
size of the model and never timed, so that a seeded script gives the same answer on a busy machine. Their unit is about
a second on one core.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..families import Dense, Diagonal, Family
from ..potentials.pyro.potential import PyroPotential


@dataclass(frozen=True)
class _Prices:
    """Rough costs, measured on models of 2 to 100,000 latents. Only their ratios matter."""

    loss: float = 8e-4
    """What the guide, the traces and the optimizer add to a run of the model in one of the script's steps."""
    operation: float = 4e-5
    """For each tensor that a run saves for its backward pass."""
    byte: float = 1e-9
    """For each byte of the intermediate results at one point."""
    algebra: float = 1e-3
    """The least that the linear algebra of an FB-GVI step costs."""
    dense_entry: float = 6e-10
    """For each entry of a dense factor, and each draw."""
    coordinate: float = 2e-8
    """For each coordinate of each draw, in the diagonal family."""
    edge: float = 2e-6
    """For each coupling that the choice of a family has to find and to order."""
    structure: float = 4.0
    """The factor on `coordinate` in the sparse and low-rank families."""


@dataclass(frozen=True)
class _Allowance:
    """What the guide may spend."""

    start: float = 1.0
    """Enough for the whole fit of a small model, which then ends within the script's first fifty steps or so."""
    looped_steps: float = 400.0
    """Where vmap cannot run the model, the start is at most the cost of this many of the script's steps."""
    share: float = 0.8
    """A step of the script earns this share of its own cost, so that a long loop takes less than twice as long."""
    fit_steps: int = 40
    """A whole fit costs about this many of its first steps. It begins only when the credit covers that."""
    dearest_tracking: float = 6.0
    """Stochastic steps that cost more than this many of the script's would have to leave out too many of them."""


PRICES = _Prices()
ALLOWANCE = _Allowance()


class Budget:
    """The credit, and the prices for one model.

    Args:
        potential: The guide's own model.
        shown: The share of the model's rows that the guide's subsamples leave in one of the script's steps.
    """

    def __init__(self, potential: PyroPotential, shown: float) -> None:
        cost = potential.cost
        density = potential.density
        self._dim = potential.dim
        self._looped = cost.looped
        self._call_cost = PRICES.operation * cost.num_saved
        self._point_cost = PRICES.byte * cost.point_bytes
        self._shown = shown / density.group_size if density.plates else shown
        self._script_step_cost = self._script_cost(1, 1)
        self.credit = ALLOWANCE.start
        if cost.looped:
            self.credit = min(self.credit, ALLOWANCE.looped_steps * self._script_step_cost)
        self._first_credit = self.credit
        self._credit_for_couplings = 0.0

    def earn(self, num_calls: int, num_draws: int) -> None:
        """Add the credit for one of the script's steps."""
        self._script_step_cost = self._script_cost(num_calls, num_draws)
        self.credit += ALLOWANCE.share * self._script_step_cost

    def spend(self, cost: float) -> None:
        """Pay for some of the guide's own work. The credit may fall below zero."""
        self.credit -= cost

    def evaluation_cost(self, num_points: int, num_terms: int = 1) -> float:
        """The cost of the model's gradient at this many points."""
        num_calls = num_points if self._looped else 1
        return num_terms * (num_calls * self._call_cost + num_points * self._point_cost)

    def step_cost(self, num_points: int, family: Family, num_terms: int = 1) -> float:
        """The cost of an FB-GVI step on this many points."""
        if family is Dense:  # Besides its draws, a step decomposes a matrix.
            algebra = PRICES.dense_entry * self._dim**2 * (num_points + self._dim)
        else:
            overhead = 1 if family is Diagonal else PRICES.structure
            algebra = PRICES.coordinate * self._dim * num_points * overhead
        return PRICES.algebra + algebra + self.evaluation_cost(num_points, num_terms)

    def covers_a_fit(self, first_step_cost: float) -> bool:
        """Whether a fit may begin."""
        return ALLOWANCE.fit_steps * first_step_cost <= self.credit

    def covers_choosing_a_family(self, potential: PyroPotential) -> bool:
        """Whether the model is small, or has few enough couplings to find them all.

        A product of two matrices of latents is cheap to evaluate, yet has millions of couplings.
        Counting them has a cost too, so after a failure they are counted again only once the credit has doubled.
        """
        if self.covers_a_fit(self.step_cost(2 * potential.dim, Dense)):
            return True
        if self.credit < self._credit_for_couplings:
            return False
        self._credit_for_couplings = 2 * self.credit
        most_edges = int(self.credit / PRICES.edge)
        return potential.couplings_without_sums(potential.start, most_edges) is not None

    def covers_tracking(self, step_cost: float) -> bool:
        """Whether stochastic steps of this cost can keep up with the script."""
        is_cheap = ALLOWANCE.fit_steps * step_cost <= self._first_credit
        keeps_up = step_cost <= ALLOWANCE.dearest_tracking * self._script_step_cost
        return is_cheap and keeps_up

    def _script_cost(self, num_calls: int, num_draws: int) -> float:
        return max(1, num_calls) * (PRICES.loss + self._call_cost) + num_draws * self._shown * self._point_cost
