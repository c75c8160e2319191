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


SMALL = 12
BAND = torch.eye(SMALL, dtype=torch.float64).roll(1, 0) + torch.eye(SMALL, dtype=torch.float64)
PLACES = torch.arange(SMALL) % 4

OPERATIONS = {
    "index": lambda x: x[PLACES] * x,
    "cat and roll": lambda x: torch.cat([x.roll(2)[:6], x.new_ones(6)]) * x,
    "where": lambda x: torch.where(PLACES > 1, x, x.flip(0)) + x,
    "index_put": lambda x: x.new_zeros(4).index_put((PLACES,), x, accumulate=True),
    "scatter_add": lambda x: x.new_zeros(4).scatter_add(0, PLACES, x),
    "mask": lambda x: (x * (PLACES > 1)).sum(),
    "sparse matrix on the left": lambda x: BAND @ x,
    "sparse matrix on the right": lambda x: x.view(1, -1) @ BAND,
    "two matrices": lambda x: x[:4].view(2, 2) @ x[4:8].view(2, 2),
    "solve": lambda x: torch.linalg.solve(x[:4].view(2, 2) + 9 * torch.eye(2), x[4:6]),
    "convolution of a series": lambda x: torch.nn.functional.conv1d(x.view(1, 1, -1), torch.ones(1, 1, 3)),
    "convolution of an image": lambda x: torch.nn.functional.conv2d(x.view(1, 1, 3, 4), torch.ones(1, 1, 2, 2)),
    "logsumexp of rows": lambda x: x.view(4, 3).logsumexp(1),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_the_couplings_are_the_pattern_of_the_hessian(name):
    def log_prob(x):
        return OPERATIONS[name](x).cos().sum()

    point = torch.randn(SMALL)
    edges = fbgvi.from_log_prob(log_prob, SMALL).couplings(point, SMALL**2)
    assert edges.mT.tolist() == torch.func.hessian(log_prob)(point).triu(1).nonzero().tolist()
