import math

import pytest

from torch_fbgvi.solvers.adaptive.stopping import Reading, Record, StopRule

RULE = StopRule(tolerance=0.02, max_pairs=10_000)
FIRST, LATER = Record(100), Record(300, previous_pairs=100)


def test_one_set_alone_never_ends_a_fit():
    exact_fit = Reading(0.0, 0.0, 0.0)
    assert not RULE.is_over(FIRST, RULE.believed_error(FIRST, exact_fit, RULE.measured_error(FIRST, exact_fit), 1.0))


def test_the_error_is_the_larger_sets_share_of_the_gap():
    # Variances of 1/100 and 1/300 add up to four times the second.
    assert RULE.measured_error(LATER, Reading(0.0, 0.0, 0.0, gap=0.1)) == pytest.approx(0.05)


def test_a_short_step_is_enough_only_for_a_nearly_gaussian_target():
    assert RULE.arrived(FIRST, Reading(0.005, 0.005, log_weight_sd=0.01))
    assert not RULE.arrived(FIRST, Reading(0.005, 0.005, log_weight_sd=1.0))
    assert not StopRule(0.02, 10_000, misses_correlations=True).arrived(
        FIRST, Reading(0.005, 0.005, log_weight_sd=0.01)
    )


def test_descent_is_no_more_exact_than_its_draws():
    assert RULE.arrived(LATER, Reading(0.05, 0.05, 1.0, gap=0.4))
    assert not RULE.arrived(LATER, Reading(0.05, 0.05, 1.0, gap=0.01))


def test_a_chance_agreement_is_not_believed():
    noisy, now = LATER._replace(previous_error=0.3, flatness=10.0), Reading(0.0, 0.0, log_weight_sd=1.0)
    assert RULE.believed_error(noisy, now, 0.001, 1.0) > RULE.tolerance
    assert RULE.believed_error(noisy, now._replace(log_weight_sd=0.0), 0.001, 1.0) == 0.001


def test_sets_grow_with_the_error_up_to_the_limit():
    assert [RULE.next_set(LATER, error).pairs for error in (0.021, 0.04, math.inf)] == [1200, 1800, 2400]
    last = RULE.next_set(Record(2000, 500), 0.1)
    assert last.pairs == RULE.max_pairs
    assert RULE.is_over(last, 0.1)


def test_only_repeated_stalls_far_from_the_optimum_end_a_fit():
    record, far, near = LATER, Reading(1.0, 1.0, 1.0), Reading(0.03, 0.03, 1.0)
    for _ in range(3):
        assert not RULE.is_over(record, 1.0)
        record = RULE.after_stall(record, far)
    assert RULE.is_over(record, 1.0)
    assert RULE.after_stall(record, near).stalls == 0


def test_creeping_never_ends_a_set_whose_error_is_within_the_tolerance():
    record = Record(6000, previous_pairs=2000)
    far_from_arrival = Reading(distance=1.0, gradient_size=0.1, log_weight_sd=1.0, gap=0.16)
    objectives = [100 - 1e-3 * step for step in range(10)]
    assert StopRule(0.02, 10_000, ends_if_wandering=True).creeps(record, far_from_arrival, objectives)
    assert not StopRule(0.1, 10_000, ends_if_wandering=True).creeps(record, far_from_arrival, objectives)


def test_gains_within_rounding_are_no_progress():
    now, objectives = Reading(1.0, 1.0, 1.0), [100 - 1e-3 * step for step in range(10)]
    assert RULE.progressing(FIRST, now, objectives, rounding=1e-6)
    assert not RULE.progressing(FIRST, now, objectives, rounding=0.1)
