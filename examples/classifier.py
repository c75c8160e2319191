"""Classify wines by two measurements with a Bayesian network, and draw where it is unsure.

The data is the UCI wine data that comes with scikit-learn. The picture needs matplotlib.
"""

import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_wine
from torch import nn

import torch_fbgvi as fbgvi

COLOURS = torch.tensor([[0.0, 0.45, 0.7], [0.9, 0.6, 0.0], [0.0, 0.6, 0.45]])  # one for each cultivar
REACH = 4.0  # of the picture, in sds of the data

torch.manual_seed(0)
wine = load_wine()
columns = [wine.feature_names.index(name) for name in ("alcohol", "flavanoids")]
features = torch.tensor(wine.data[:, columns], dtype=torch.float32)
features = (features - features.mean(0)) / features.std(0)
labels = torch.tensor(wine.target)
train, test = torch.randperm(len(labels)).split(128)

network = nn.Sequential(nn.Linear(2, 16), nn.ReLU(), nn.Linear(16, 3))
optimizer = fbgvi.FBGVIOptimizer(network, num_data=len(train))  # was torch.optim.Adam(network.parameters())
for _ in range(250):
    for rows in train[torch.randperm(len(train))].split(32):
        optimizer.zero_grad()
        nn.functional.cross_entropy(network(features[rows]), labels[rows]).backward()
        optimizer.step()

chances = optimizer.predict(features[test], num_draws=200).softmax(-1)  # (draws, wines, cultivars)
accuracy = (chances.mean(0).argmax(-1) == labels[test]).float().mean()
print(f"Accuracy on {len(test)} held-out wines: {accuracy:.2f}")

axis = torch.linspace(-REACH, REACH, 80)
grid = torch.stack(torch.meshgrid(axis, axis, indexing="xy"), -1)
grid_chances = optimizer.predict(grid, num_draws=200).softmax(-1)
disagreement = grid_chances.std(0).amax(-1)
is_far = torch.cdist(grid, features[train]).amin(-1) > 1
sd_near = chances.std(0).amax(-1).mean()
sd_far = disagreement[is_far].mean()
print(f"The sd of a predicted probability is {sd_near:.2f} at those wines, and {sd_far:.2f} away from the data.")

figure = Figure(figsize=(9, 4), layout="constrained")
left, right = figure.subplots(1, 2, sharey=True)
placement = {"extent": (-REACH, REACH, -REACH, REACH), "origin": "lower", "interpolation": "bilinear"}
left.imshow((grid_chances.mean(0) @ COLOURS).numpy(), alpha=0.45, **placement)
left.set(title="The predicted cultivar", ylabel="flavanoids (standardised)")
image = right.imshow(disagreement.numpy(), cmap="Greys", vmin=0, **placement)
right.set(title="Where the draws disagree")
figure.colorbar(image, label="sd of the predicted probability")
for panel in (left, right):
    panel.scatter(*features[train].T, c=COLOURS[labels[train]].numpy(), s=18, edgecolors="white", linewidths=0.5)
    panel.set(xlabel="alcohol (standardised)")
figure.savefig("network-uncertainty.png", dpi=100)
print("The picture is in network-uncertainty.png.")
