"""The length of a trajectory.

Where a path is too short for the widest direction, the chains take a random walk along it, and a path of twice the
length gives four times the effective draws. In a funnel it is the energy that is slow, which changes only between
trajectories, so a longer path gains nothing. The path is therefore doubled for as long as that pays.
"""

from __future__ import annotations

from dataclasses import dataclass

from .hmc import INTEGRATION, QUARTER_TURN, Chains

# A little past an independent draw of a Gaussian, which makes up for rejections.
FIRST_PATH = 1.25 * QUARTER_TURN


@dataclass(frozen=True)
class _Doubling:
    """Correlations are those of the slowest coordinate, from one draw to the next."""

    longest_path: float = 16 * QUARTER_TURN
    """It crosses a direction that is 16 times as wide as the preconditioner has it."""
    slow_correlation: float = 0.6
    """Above this, a longer path is tried."""
    random_walk_correlation: float = 0.9
    """Above this, the path may be several doublings too short."""
    least_efficiency_ratio: float = 0.8
    """A doubled path is kept if it gives this share of the effective draws for each gradient. The rest is noise."""


_DOUBLING = _Doubling()


class PathSearch:
    """It ends at the first doubling that does not pay, and takes that one back."""

    def __init__(self) -> None:
        self._efficiency_before_doubling: float | None = None
        self._has_ended = False

    def next(self, chains: Chains, correlation: float, is_drifting: bool) -> float:
        """The path for the next round. A round that drifted has a high correlation at any path, and condemns none."""
        efficiency = (1 - correlation) / (1 + correlation) / chains.path
        before = self._efficiency_before_doubling
        self._efficiency_before_doubling = None
        has_lost = before is not None and efficiency < _DOUBLING.least_efficiency_ratio * before
        if has_lost and not is_drifting:
            self._has_ended = True
            return chains.path / 2
        if correlation < _DOUBLING.slow_correlation or not self._can_double(chains):
            return chains.path
        self._efficiency_before_doubling = efficiency
        return 2 * chains.path

    def is_far_too_short(self, chains: Chains, correlation: float) -> bool:
        """Whether the chains take a random walk that a longer path may still cure."""
        return correlation > _DOUBLING.random_walk_correlation and self._can_double(chains)

    def _can_double(self, chains: Chains) -> bool:
        has_room = 2 * chains.path <= _DOUBLING.longest_path and 2 * chains.mean_steps <= INTEGRATION.most_steps
        return has_room and not self._has_ended
