"""Several modes: the posterior split smoothly into one part for each, and the parts weighed and joined again.

With rₖ the responsibility of mode k under the mixture of the modes' Gaussians, the parts p·rₖ add up to the posterior
p exactly, whether or not the modes overlap. Each is about as near to its Gaussian as the mixture is to p.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..basics.tensors import make_generator
from ..potentials.base import Cost, Evaluation, Potential, Term
from ..sampling.importance import Proposal, choose, compact
from ..solvers.modes import Mode
from .answer import Answer, most_draws

# Draws on each side of the bridge that weighs a part, and the largest standard error of a share that passes.
WEIGHING_DRAWS = 4096
MAX_SHARE_ERROR = 0.015
# A part with less of the mass than this casts no doubt on the whole.
NEGLIGIBLE = 1e-3


class Part(Potential):
    """V - log rₖ."""

    def __init__(self, whole: Potential, modes: list[Mode], index: int) -> None:
        super().__init__(whole.layout)
        self._whole, self._modes, self._index = whole, modes, index

    def terms(self) -> Iterable[Term]:
        raise NotImplementedError("A part is only evaluated.")

    def constrain(self, points: Tensor) -> Any:
        return self._whole.constrain(points)

    @property
    def cost(self) -> Cost:
        return self._whole.cost

    def values(self, points: Tensor) -> Tensor:
        return self._whole.values(points) - self._responsibilities(points)[0][self._index]

    def evaluate(self, points: Tensor, with_parameters: bool = False) -> Evaluation:
        (values, gradients, rest), (logs, whites) = self._whole.evaluate(points), self._responsibilities(points)
        for index, (mode, log, white) in enumerate(zip(self._modes, logs, whites, strict=True)):
            gradients += (float(index == self._index) - log.exp())[:, None] * mode.factor.push(white)
        return Evaluation(values - logs[self._index], gradients, rest)

    def _responsibilities(self, points: Tensor) -> tuple[Tensor, list[Tensor]]:
        whites = [mode.factor.whiten(points - mode.mean) for mode in self._modes]
        logs = [mode.elbo + mode.factor.log_density(white) for mode, white in zip(self._modes, whites, strict=True)]
        return torch.stack(logs).log_softmax(0), whites


def log_mass(part: Part, mode: Mode, answer: Answer, seed: int) -> tuple[float, float]:
    """With its standard error, by Meng and Wong's bridge between the part's draws and its Gaussian's."""
    points, weights = _draws(answer)
    count = min(WEIGHING_DRAWS, len(points))
    points = points[choose(weights, count, make_generator(points.device, seed, "bridge"))]
    own = -part.values(points) - mode.factor.log_density(mode.factor.whiten(points - mode.mean))
    other = Proposal.around(mode.mean, mode.factor, False, count, seed).log_weights(part)
    level = own.new_tensor(mode.elbo)
    for _ in range(100):
        up, down = (other - level).sigmoid(), (level - own).sigmoid()
        level = level + (up.mean() / down.mean()).log()
    effective = min(count, answer.evidence["effective_sample_size"])
    return float(level), math.sqrt((up / up.mean()).var() / count + (down / down.mean()).var() / effective)


def join(answers: list[Answer], masses: list[tuple[float, float]], centre: Tensor, seed: int) -> Answer:
    """One answer from those for the parts."""
    logs, errors = centre.new_tensor(masses).unbind(1)
    shares, offsets, weights = logs.nan_to_num(-math.inf).softmax(0), [], []
    for answer, share in zip(answers, shares, strict=True):
        points, own = _draws(answer)
        if len(points) > (most := most_draws(len(centre)) // len(answers)):
            points, own = points[choose(own, most, make_generator(own.device, seed))], own.new_full((most,), 1 / most)
        offsets.append(compact(points - centre))
        weights.append(share * own)
    effective = centre.new_tensor([answer.evidence["effective_sample_size"] for answer in answers])
    evidence = {"effective_sample_size": float(1 / (shares**2 / effective).sum()), "mode_weights": shares.tolist()}
    if chained := [answer.evidence for answer in answers if "r_hat" in answer.evidence]:
        evidence["r_hat"] = max(each["r_hat"] for each in chained)
        evidence["num_divergences"] = sum(each["num_divergences"] for each in chained)
    doubts = [
        answer.doubt for answer, share in zip(answers, shares, strict=True) if answer.doubt and share > NEGLIGIBLE
    ]
    if not (shares * (1 - shares) * errors).norm() <= MAX_SHARE_ERROR:
        doubts.append("the weights of the modes are uncertain")
    return Answer("mixture", doubts[0] if doubts else "", evidence, centre, torch.cat(offsets), torch.cat(weights))


def _draws(answer: Answer) -> tuple[Tensor, Tensor]:
    points = torch.cat([*answer.blocks(WEIGHING_DRAWS)])
    return points, points.new_full((len(points),), 1 / len(points)) if answer.weights is None else answer.weights
