"""One rank of the DistributedDataParallel runs that test_loop.py checks. Arguments: a folder and the rank."""

import sys
from pathlib import Path

import torch
from torch import distributed, nn

import torch_fbgvi as fbgvi


def data():
    generator = torch.Generator().manual_seed(0)
    features = torch.randn(400, 3, generator=generator) * torch.tensor([1.0, 3.0, 0.5])
    return features, features.sum(1, keepdim=True) + torch.randn(400, 1, generator=generator)


def wrapped_first(network, shard):
    model = nn.parallel.DistributedDataParallel(network)
    optimizer = fbgvi.FBGVIOptimizer(model, num_data=400)
    for _ in range(400):
        optimizer.zero_grad()
        (nn.functional.mse_loss(model(shard[0]), shard[1]) / 2).backward()
        optimizer.step()
    return optimizer.q


def wrapped_last_with_accumulation_and_clipping(network, shard):
    optimizer = fbgvi.FBGVIOptimizer(network, num_data=400)
    model = nn.parallel.DistributedDataParallel(network, gradient_as_bucket_view=True)
    for _ in range(400):
        optimizer.zero_grad()
        with model.no_sync():
            (nn.functional.mse_loss(model(shard[0][:100]), shard[1][:100]) / 4).backward()
        (nn.functional.mse_loss(model(shard[0][100:]), shard[1][100:]) / 4).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.01)
        optimizer.step()
    return optimizer.q


def main(folder, rank):
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    torch.manual_seed(rank)  # The ranks start with other weights and other draws.
    distributed.init_process_group("gloo", init_method=(folder / "store").as_uri(), rank=rank, world_size=2)
    shard = [part[rank::2] for part in data()]
    runs = (wrapped_first, wrapped_last_with_accumulation_and_clipping)
    gaussians = [run(nn.Linear(3, 1, bias=False), shard) for run in runs]
    torch.save([(q.mean.detach(), q.stddev) for q in gaussians], folder / f"{rank}.pt")
    distributed.destroy_process_group()


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
