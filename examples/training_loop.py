"""Bayesian logistic regression in a plain training loop, with minibatches and a scheduler. The data is simulated."""

import torch
from torch.nn.functional import logsigmoid
from torch.utils.data import DataLoader, TensorDataset

import torch_fbgvi as fbgvi

ROWS = 5000
EPOCHS = 30

torch.manual_seed(0)
scales = torch.tensor([1.0, 10.0, 0.01])
features = torch.randn(ROWS, 3) * scales
truth = torch.tensor([1.0, -0.5, 0.8]) / scales
labels = torch.bernoulli((features @ truth).sigmoid())
loader = DataLoader(TensorDataset(features, labels), batch_size=500, shuffle=True)


def negative_log_joint(weights, batch):
    """One value for each draw of the weights. The batch stands for all the rows, and the prior counts once."""
    features, labels = batch
    log_likelihood = logsigmoid(weights @ features.T * (2 * labels - 1)).sum(1) * ROWS / len(labels)
    return (weights / 100).square().sum(1) / 2 - log_likelihood


q = fbgvi.GaussianVariational(3)
optimizer = fbgvi.FBGVIOptimizer(q, average_after=EPOCHS // 2 * len(loader))
scheduler = torch.optim.lr_scheduler.MultiStepLR(optimizer, [EPOCHS // 3], gamma=0.1)
for _ in range(EPOCHS):
    for batch in loader:
        optimizer.zero_grad()
        negative_log_joint(q(64), batch).mean().backward()
        optimizer.step()
    scheduler.step()

result = optimizer.averaged()
for mean, sd, true in zip(result.mean.tolist(), result.stddev.tolist(), truth.tolist(), strict=True):
    print(f"{mean:9.4f} ± {sd:.4f}   (true value {true:.4g})")
