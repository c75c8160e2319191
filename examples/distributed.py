"""Logistic regression on simulated data that is split over processes, first by `fit` and then under DDP.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py
"""

import os

import torch
from torch import distributed
from torch.nn.functional import logsigmoid
from torch.nn.parallel import DistributedDataParallel

import torch_fbgvi as fbgvi

on_gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if on_gpus else "cpu")
distributed.init_process_group("nccl" if on_gpus else "gloo")
rank, world_size = distributed.get_rank(), distributed.get_world_size()

# Each rank has rows of its own.
torch.manual_seed(rank)
features = torch.randn(5000, 3, device=device)
labels = torch.bernoulli((features @ features.new_tensor([1.0, -2.0, 0.5])).sigmoid())


def log_prior(weights):
    return -weights.square().sum(-1) / 50


def log_likelihood(weights, batch):
    return logsigmoid(weights @ batch[0].T * (2 * batch[1] - 1)).sum(-1)


start = torch.zeros(3, device=device)
batches = list(zip(features.split(1000), labels.split(1000), strict=True))
posterior = fbgvi.fit(fbgvi.from_data(log_prior, log_likelihood, batches, start, sharded=True), seed=0, progress=False)

q = DistributedDataParallel(fbgvi.GaussianVariational(start))
optimizer = fbgvi.FBGVIOptimizer(q)
for _ in range(50):
    optimizer.zero_grad()
    weights = q(64)
    # DDP averages over the ranks, so each scales its likelihood up to all of them.
    (-log_prior(weights) - world_size * log_likelihood(weights, (features, labels))).mean().backward()
    optimizer.step()

if rank == 0:
    print(posterior, posterior.summary(), sep="\n")
    print("Under DDP: mean", q.module.mean.detach().cpu().numpy(), "sd", q.module.stddev.cpu().numpy())
distributed.destroy_process_group()
