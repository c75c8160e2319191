import subprocess
import sys

import pytest
import torch

import torch_fbgvi as fbgvi
from tests import exact
from tests.potentials import two_ranks


@pytest.mark.skipif(not torch.distributed.is_available(), reason="needs torch.distributed")
def test_two_ranks(tmp_path, loopback):
    data = exact.logistic_data(200, 3)
    torch.save(data, tmp_path / "data.pt")
    ranks = [subprocess.Popen([sys.executable, two_ranks.__file__, tmp_path, str(rank)]) for rank in range(2)]
    try:
        assert [rank.wait(200) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    best = exact.best_gaussian(lambda w: two_ranks.log_prior(w) + two_ranks.log_likelihood(w, data), 3, order=8)

    for method in ("ddp", "estimator", "fit"):
        assert torch.equal(first[method]["mean"], second[method]["mean"])
        assert torch.equal(first[method]["factor"], second[method]["factor"])
        exact.assert_moments(first[method]["mean"], first[method]["factor"].norm(dim=1), best.mean, best.stddev, 0.05)
    assert first["decisions"] == second["decisions"]
    assert first["decisions"][0] == "converged"
    assert first["reliable"]
    for answer in ("refined", "inferred"):
        assert torch.equal(first[answer], second[answer])
        exact.assert_moments(first[answer].mean(0), first[answer].std(0), best.mean, best.stddev, 0.1)
    torch.testing.assert_close(second["sparse"], best.stddev, rtol=0.05, atol=0)
    whole = fbgvi.from_data(two_ranks.log_prior, two_ranks.log_likelihood, [data], 3)
    assert torch.equal(fbgvi.load(tmp_path / "fit.pt", whole).gaussian.mean, first["fit"]["mean"])

    assert "Rank 1 failed with KeyError" in first["bug"]
    assert second["bug"].startswith("KeyError")
    assert "lost contact" in first["death"]
