"""One rank of the runs that test_sharded.py checks. Arguments: a folder and the rank."""

import os
import sys
from pathlib import Path

import torch
from torch import distributed

import torch_fbgvi as fbgvi


def log_prior(weights):
    """Strong enough that counting it twice would show."""
    return -(weights - 1).square().sum(-1) / 2 / 0.2**2


def log_likelihood(weights, batch):
    return torch.nn.functional.logsigmoid((weights @ batch[0].T) * (2 * batch[1] - 1)).sum(-1)


def under_ddp(shard):
    replica = torch.nn.parallel.DistributedDataParallel(fbgvi.GaussianVariational(3, seed=distributed.get_rank()))
    optimizer = fbgvi.FBGVIOptimizer(replica)
    for _ in range(60):
        optimizer.zero_grad()
        weights = replica(256)
        (-log_prior(weights) - 2 * log_likelihood(weights, shard)).mean().backward()
        optimizer.step()
    return replica.module.state_dict()


def by_an_estimator(shard):
    replica = torch.nn.parallel.DistributedDataParallel(fbgvi.GaussianVariational(3, seed=distributed.get_rank()))
    potential = fbgvi.from_log_prob(lambda weights: log_prior(weights) + 2 * log_likelihood(weights, shard), 3)
    optimizer = fbgvi.FBGVIOptimizer(replica)
    for _ in range(40):
        optimizer.zero_grad()
        fbgvi.estimators.Stein(256).loss(potential, replica).backward()
        optimizer.step()
    return replica.module.state_dict()


def main(folder, rank):
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", init_method=(folder / "store").as_uri(), rank=rank, world_size=2)
    shard = [part[:120] if rank == 0 else part[120:] for part in torch.load(folder / "data.pt")]
    results, fault = {"ddp": under_ddp(shard), "estimator": by_an_estimator(shard)}, None

    def likelihood(weights, batch):
        if rank == 1 and fault == "bug":
            raise KeyError("a bug on one rank")
        if rank == 1 and fault == "death":
            os._exit(0)
        return log_likelihood(weights, batch)

    potential = fbgvi.from_data(log_prior, likelihood, [shard], 3, sharded=True, timeout=30)
    posterior = fbgvi.fit(potential, progress=False)
    results.update(
        fit=posterior.gaussian.state_dict(), decisions=(posterior.status, posterior.elbo, len(posterior.history))
    )
    results["reliable"] = posterior.diagnose().reliable
    diagonal = fbgvi.fit(potential, family="diagonal", progress=False)
    results["refined"] = diagonal.refine(progress=False).sample(4000, seed=0)
    results["inferred"] = fbgvi.infer(potential, progress=False).sample(4000, seed=0)
    results["sparse"] = fbgvi.fit(potential, family="sparse", progress=False).gaussian.stddev
    if rank == 0:
        posterior.save(folder / "fit.pt")
    for fault in ("bug", "death"):
        try:
            fbgvi.fit(potential, progress=False)
        except Exception as error:
            results[fault] = repr(error)
        torch.save(results, folder / f"{rank}.pt")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
