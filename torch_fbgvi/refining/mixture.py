"""Several modes: the posterior split smoothly into one part for each, and the parts weighed and joined again.

With rₖ the responsibility of mode k under the mixture of the modes' Gaussians, the parts p·rₖ add up to the posterior
p exactly, whether or not the modes overlap. Each is about as near to its Gaussian as the mixture is to p.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..basics.tensors import make_generator
from ..engine.target import Cost, Evaluation, Target
from ..sampling.importance import choose, compact, most_draws
from ..solvers.modes import Mode
from .answer import Answer

# The largest standard error of a mode's share that passes.
MAX_SHARE_ERROR = 0.015
# A part with less of the mass than this casts no doubt on the whole.
NEGLIGIBLE = 1e-3
# The error, in nats, of a part that has only its ELBO to be weighed by.
ELBO_ERROR = 2.0


class Part(Target):
    """V - log rₖ."""

    def __init__(self, whole: Target, modes: list[Mode], index: int) -> None:
        super().__init__(whole.layout)
        self._whole = whole
        self._modes = modes
        self._index = index

    @property
    def cost(self) -> Cost:
        return self._whole.cost

    def couplings(self, point: Tensor, most_edges: int) -> Tensor | None:
        """Those of V. The responsibility is nearly constant where the part has its mass."""
        return self._whole.couplings(point, most_edges)

    def values(self, points: Tensor) -> Tensor:
        return self._whole.values(points) - self._responsibilities(points)[0][self._index]

    def evaluate(self, points: Tensor, with_parameters: bool = False) -> Evaluation:
        self.num_gradients += len(points)
        values, gradients, rest = self._whole.evaluate(points)
        logs, whites = self._responsibilities(points)
        for index, (mode, log, white) in enumerate(zip(self._modes, logs, whites, strict=True)):
            gradients += (float(index == self._index) - log.exp())[:, None] * mode.factor.push(white)
        return Evaluation(values - logs[self._index], gradients, rest)

    def _responsibilities(self, points: Tensor) -> tuple[Tensor, list[Tensor]]:
        whites = [mode.factor.whiten(points - mode.mean) for mode in self._modes]
        logs = [mode.elbo + mode.factor.log_density(white) for mode, white in zip(self._modes, whites, strict=True)]
        return torch.stack(logs).log_softmax(0), whites


def join(answers: list[Answer], modes: list[Mode], seed: int, after_empty_mode: bool = False) -> Answer:
    """One answer from those for the parts, each weighted by its evidence.

    The weight of the fit's own mode is reported first, so a zero leads if that mode was empty and is not in `modes`.
    """
    centre = modes[0].mean
    log_masses, errors = centre.new_tensor(list(map(_log_mass, answers, modes))).unbind(1)
    shares = log_masses.softmax(0)
    most = most_draws(len(centre)) // len(answers)
    offsets, weights = zip(*(_draws(answer, centre, most, seed) for answer in answers), strict=True)
    effective = centre.new_tensor([answer.evidence["effective_sample_size"] for answer in answers])
    mode_weights = [0.0, *shares.tolist()] if after_empty_mode else shares.tolist()
    evidence = {"effective_sample_size": float(1 / (shares**2 / effective).sum()), "mode_weights": mode_weights}
    if chained := [answer.evidence for answer in answers if "r_hat" in answer.evidence]:
        evidence["r_hat"] = max(each["r_hat"] for each in chained)
        evidence["num_divergences"] = sum(each["num_divergences"] for each in chained)
    doubts = [answer.doubt for answer, share in zip(answers, shares, strict=True) if share > NEGLIGIBLE]
    share_error = (shares * (1 - shares) * errors).norm()
    if not share_error <= MAX_SHARE_ERROR:
        doubts.append("the weights of the modes are uncertain")
    joined = torch.cat([share * own for share, own in zip(shares, weights, strict=True)])
    answer = Answer("mixture", next(filter(None, doubts), ""), evidence, centre, torch.cat(offsets), joined)
    estimate = float(log_masses.logsumexp(0)), float((shares * errors).norm())
    return answer if answer.doubt else answer.with_log_evidence(estimate)


def _log_mass(answer: Answer, mode: Mode) -> tuple[float, float]:
    """With its standard error."""
    evidence = answer.evidence
    log_mass = evidence.get("log_evidence", mode.elbo) + math.log(mode.copies)
    return log_mass, evidence.get("log_evidence_se", ELBO_ERROR)


def _draws(answer: Answer, centre: Tensor, most: int, seed: int) -> tuple[Tensor, Tensor]:
    """At most `most` offsets from `centre`, and their weights."""
    assert answer.centre is not None
    assert answer.offsets is not None
    offsets, weights = answer.offsets, answer.weights
    if weights is None:
        weights = centre.new_full((len(offsets),), 1 / len(offsets))
    if len(offsets) > most:
        offsets = offsets[choose(weights, most, make_generator(centre.device, seed))]
        weights = centre.new_full((most,), 1 / most)
    return compact(answer.centre - centre) + offsets, weights
