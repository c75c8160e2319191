"""What `Posterior.refine` returns."""

from __future__ import annotations

import textwrap
from typing import Any

from torch import Tensor

from ..basics.errors import check_count
from ..basics.tensors import make_generator, ordinary_modes, resolve_seed
from ..refining.answer import Answer
from ..reports import arviz_export
from ..reports.diagnosis import RELABELLED, Diagnosis
from ..sampling.importance import choose
from .files import Result
from .posterior import Posterior

_MEANS = {
    "Gaussian": "This is the Gaussian of the fit, unchanged.",
    "importance sampling": "The draws come from a Gaussian with heavier tails, weighted to the true density.",
    "HMC": "The draws come from short HMC chains, started from the Gaussian and whitened by it.",
    "mixture": "There are several modes. Each has a Gaussian of its own, corrected and weighted by its mass.",
}
_CENTRED = "The hierarchical sites were first partly non-centred, and the Gaussian was fitted again."


class Refined(Posterior):
    """The posterior itself, as far as `reliable` says. Print it for the account in words.

    It draws, summarises, predicts, plots, exports and saves as a `Posterior` does. Unless `method` is "Gaussian" it
    holds a finite set of draws, so a larger sample repeats some. Evidence that does not apply to its method is None.

    Attributes:
        reliable: Whether the answer passed its own check.
        method: "Gaussian", "importance sampling", "HMC" or "mixture". The middle two may begin with
            "partial centring and".
        status: "converged", "unreliable", "interrupted" or "max_seconds".
        message: The verdict in a sentence.
        effective_sample_size: For the worst unconstrained coordinate.
        k_hat: The Pareto shape of the importance weights.
        r_hat: The largest nested R-hat of the chains.
        num_divergences: Among their transitions after the warm-up.
        mode_weights: The share of each mode, that of the fit first.
        fit: The `Posterior` that was refined. `gaussian`, `elbo`, `history` and `diagnose` are its own.
    """

    def __init__(self, fit: Posterior, answer: Answer, status: str) -> None:
        vars(self).update(vars(fit))
        self.fit, self._answer, self.method, self.status = fit, answer, answer.method, status
        self.reliable = not answer.doubt
        self.message = f"Unreliable: {answer.doubt}." if answer.doubt else "Reliable: the answer passed its check."
        self.effective_sample_size: float | None = answer.evidence.get("effective_sample_size")
        self.k_hat: float | None = answer.evidence.get("k_hat")
        self.r_hat: float | None = answer.evidence.get("r_hat")
        self.num_divergences: int | None = answer.evidence.get("num_divergences")
        self.mode_weights: tuple[float, ...] = tuple(answer.evidence.get("mode_weights", (1.0,)))

    def __repr__(self) -> str:
        evidence, means = self._answer.evidence, self.method.removeprefix("partial centring and ")
        sentences = [self.message, _CENTRED * (means != self.method), _MEANS[means]]
        sentences.append(RELABELLED * evidence.get("relabelled", False))
        rows = {
            "Method": (self.method, "{}"),
            "Checked by": (evidence.get("witness") or None, "{}"),
            "Largest error": (evidence.get("error") if evidence.get("witness") else None, "{:.2f} sd, noise included"),
            "Effective draws": (self.effective_sample_size, "{:,.0f}, for the worst coordinate"),
            "Pareto k-hat": (self.k_hat, "{:.2f}"),
            "Chains": (evidence.get("num_chains"), "{}"),
            "Nested R-hat": (self.r_hat, "{:.3f}"),
            "Divergences": (self.num_divergences, "{:,}"),
            "Weights of the modes": (", ".join(f"{x:.3f}" for x in evidence.get("mode_weights", ())) or None, "{}"),
        }
        table = [f"  {label:<22}{form.format(value)}" for label, (value, form) in rows.items() if value is not None]
        remedy = {"converged": [], "unreliable": ["Remedy: Reparameterise the model, or give it firmer priors."]}
        lines = textwrap.wrap(" ".join(filter(None, sentences)), 100)
        return "\n".join(
            [*lines, *table, *remedy.get(self.status, ["Remedy: Call refine() again, and let it finish."])]
        )

    def diagnose(self, num_draws: int | None = None, *, seed: int = 0) -> Diagnosis:
        """The diagnosis of the Gaussian that was refined. For this answer's own verdict, print it."""
        return self.fit.diagnose(num_draws, seed=seed)

    def refine(self, seed: int | None = None, progress: bool = True, *, max_seconds: float | None = None) -> Refined:
        """Refine the fit afresh."""
        return self.fit.refine(seed, progress, max_seconds=max_seconds)

    def to_arviz(self, num_draws: int = 1000, *, corrected: bool = False, seed: int = 0) -> Any:
        """ArviZ data. From HMC it holds every chain, with its statistics, thinned to about `num_draws` in all."""
        _, _, _, centre, offsets, _, statistics = self._answer
        if statistics is None or centre is None or offsets is None:
            return super().to_arviz(num_draws, seed=seed)
        length, chains = statistics["diverging"].shape
        stride = max(1, min(length // 4, length * chains // check_count("num_draws", num_draws)))
        points = centre + offsets.view(length, chains, -1)[::stride].transpose(0, 1).flatten(0, 1)
        statistics = {name: values[::stride].mT for name, values in statistics.items()}
        with self.potential.parameters.at(self.params):
            return arviz_export.to_arviz(
                self.potential, points.to(self.potential.dtype), resolve_seed(seed), statistics
            )

    def _note(self) -> str:
        return "" if self.reliable else self.message

    def _result(self) -> Result:
        return self.fit._result()._replace(refinement={**self._answer._asdict(), "status": self.status})

    @ordinary_modes()
    def _points(self, num_draws: int, corrected: bool, seed: int | None) -> Tensor:
        _, _, _, centre, offsets, weights, _ = self._answer
        if centre is None or offsets is None:
            return super()._points(num_draws, False, seed)
        weights = centre.new_ones(len(offsets)) if weights is None else weights
        chosen = choose(weights, check_count("num_draws", num_draws), make_generator(centre.device, resolve_seed(seed)))
        return (centre + offsets[chosen]).to(self.potential.dtype)

    def _even_points(self, num_draws: int, seed: int) -> Tensor:
        return (
            super()._even_points(num_draws, seed)
            if self._answer.offsets is None
            else self._points(num_draws, False, seed)
        )
