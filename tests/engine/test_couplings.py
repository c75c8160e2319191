import pytest
import torch

import torch_fbgvi as fbgvi

DIM = 120
ROWS = torch.arange(5.0 * DIM, dtype=torch.float64).view(5, DIM).square().cos()
GROUP = torch.arange(DIM) % 2

WIDE = {
    "sum": (lambda x: x.sum().cos(), 1),
    "mean taken off": (lambda x: (x - x.mean()).cosh().sum(), 1),
    "dense rows": (lambda x: (ROWS @ x).sigmoid().sum(), 5),
    "dense columns": (lambda x: (x.tanh() @ ROWS.T).square().sum(), 5),
    "group totals": (lambda x: x.new_zeros(2).index_add(0, GROUP, x).square().sum(), 2),
    "logsumexp": (lambda x: x.logsumexp(0), 1),
    "softmax": (lambda x: (x.softmax(0) * ROWS[0]).cos().sum(), 1),
    "sd": (lambda x: x.std(), 1),
}


@pytest.mark.parametrize("name", WIDE)
def test_what_wide_sums_leave_out_has_low_rank(name):
    term, num_sums = WIDE[name]

    def log_prob(x):
        return term(x) - x.diff().square().sum()

    point = torch.randn(DIM)
    found = fbgvi.from_log_prob(log_prob, DIM).couplings_without_sums(point, DIM**2)
    assert found.num_sums == num_sums
    assert found.edges.tolist() == [list(range(DIM - 1)), list(range(1, DIM))]
    far_from_the_band = torch.func.hessian(log_prob)(point)[:50, 60:]
    assert 1 <= torch.linalg.matrix_rank(far_from_the_band, atol=1e-9) <= 2 * num_sums


def test_many_sums_over_few_coordinates_stay_a_dense_block():
    tall = torch.randn(200, 60)
    potential = fbgvi.from_log_prob(lambda x: -(tall @ x[:60]).square().sum() - x @ x, DIM)
    found = potential.couplings_without_sums(potential.start, DIM**2)
    assert (found.num_sums, found.edges.shape[1]) == (0, 60 * 59 // 2)


def test_the_whole_pattern_keeps_the_sums():
    potential = fbgvi.from_log_prob(lambda x: -(x.sum() ** 2) - x @ x, DIM)
    assert potential.couplings(potential.start, DIM**2).shape[1] == DIM * (DIM - 1) // 2
