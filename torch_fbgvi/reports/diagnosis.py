"""Whether to trust a fit: did the optimizer converge, and is a Gaussian good enough?"""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass

import torch

from ..basics.clock import Clock
from ..basics.errors import check_count
from ..engine.layout import quoted
from ..engine.verification import VERIFIED_DRAWS
from ..potentials.base import Potential
from ..sampling.adequacy import FIRST_DRAWS, examine
from ..sampling.importance import Proposal
from ..sampling.moment_errors import Errors
from ..sampling.pareto import MAX_K_HAT, smooth
from ..solvers.modes import Mode, Modes, Survey, weigh_modes

# The most draws at which gradients are compared. They only rank the sites, so a rough figure is enough.
DEPARTURE_DRAWS = 256
# Printed verdicts are wrapped to this many characters, which fits a notebook's cell.
LINE_WIDTH = 100

RELABELLED = "Other optima hold the same components in another order. They are the same answer, and are left out."


@dataclass(frozen=True, repr=False)
class Diagnosis:
    """The result of `Posterior.diagnose`. Print it for the verdict in words.

    Attributes:
        converged: Whether the optimizer reached its goal.
        gaussian_is_adequate: Whether the true density, as far as the draws reach, agrees with this Gaussian.
        k_hat: The Pareto shape of the importance weights of draws from the Gaussian.
        effective_sample_size: Of those weights, out of `num_draws`.
        num_draws: Draws from the Gaussian.
        log_weight_sd: The sd of the log weights. It is zero for an exact fit.
        elbo: The evidence lower bound, with the standard error `elbo_se`.
        log_evidence: By importance sampling, with the standard error `log_evidence_se`. It counts this mode and its
            relabellings. Both are too low when the weights collapse.
        mean_error: The largest error of an unconstrained mean, in sds, as importance sampling estimates it, or
            a few HMC transitions where the weights collapse in a large model.
        sd_error: The same for a log sd.
        departures: By site, largest first: how far the gradient of the log density is from the Gaussian's, as a
            root mean square in units of the Gaussian's own. Zero is Gaussian, and one is far from it.
        verdict: What was found, in words.
        remedy: What to do about it. Empty for a reliable fit.
        other_modes: The share of the mass, as its ELBO puts it, of each other mode that the search found.
        relabelled: Whether the density has copies of this mode, with its components in another order.
    """

    converged: bool
    gaussian_is_adequate: bool
    k_hat: float
    effective_sample_size: float
    num_draws: int
    log_weight_sd: float
    elbo: float
    elbo_se: float
    log_evidence: float
    log_evidence_se: float
    mean_error: float
    sd_error: float
    departures: dict[str, float]
    verdict: str
    remedy: str
    other_modes: tuple[float, ...] = ()
    relabelled: bool = False

    @property
    def reliable(self) -> bool:
        """Whether the fit converged and a Gaussian is good enough."""
        return self.converged and self.gaussian_is_adequate

    def __repr__(self) -> str:
        worst_sites = list(self.departures.items())[:3]
        rows = {
            "Optimizer converged": "yes" if self.converged else "no",
            "Gaussian good enough": "yes" if self.gaussian_is_adequate else "no",
            "Pareto k-hat": self._k_hat_in_words(),
            "Effective draws": f"{self.effective_sample_size:,.0f} of {self.num_draws:,}",
            "Sd of log weights": f"{self.log_weight_sd:.2f}",
            "ELBO": f"{self.elbo:.3f} ± {self.elbo_se:.3f}",
            "Log evidence": f"{self.log_evidence:.3f} ± {self.log_evidence_se:.3f}",
            "Other modes found": ", ".join(f"{share:.1%} of the mass" for share in self.other_modes) or "none",
            "Least Gaussian sites": ", ".join(f"{name!r} ({departure:.2f})" for name, departure in worst_sites),
        }
        table = [f"  {label:<22}{text}" for label, text in rows.items()]
        remedy = textwrap.wrap(f"Remedy: {self.remedy}", LINE_WIDTH) if self.remedy else []
        return "\n".join([*textwrap.wrap(self.verdict, LINE_WIDTH), *table, *remedy])

    def _k_hat_in_words(self) -> str:
        if self.k_hat == -math.inf:
            return "none: the weights have no tail"
        text = "too high to estimate" if self.k_hat == math.inf else f"{self.k_hat:.2f}"
        is_excused = self.gaussian_is_adequate and self.k_hat > MAX_K_HAT
        return f"{text} (high, but it moves no mean or sd much)" if is_excused else text


def diagnose(
    potential: Potential, fit: Mode, found: Survey | None, unfinished: str | None, num_draws: int | None, seed: int
) -> Diagnosis:
    """Compare a fit with the true density. It is done again if a shortcut of the engine proves wrong.

    Args:
        potential: The true density.
        fit: The Gaussian.
        found: The other optima, if the fit has looked for them already.
        unfinished: The message of a fit that has not converged, and None for one that has.
        num_draws: None takes as many as the verdict needs.
        seed: Decides the draws.
    """
    if num_draws is not None:
        check_count("num_draws", num_draws, minimum=100)
    with potential.shortcuts(keep=True):
        while True:
            diagnosis = _diagnose(potential, fit, found, unfinished, num_draws, seed)
            if potential.verify(fit.factor.even_draws(fit.mean, VERIFIED_DRAWS, seed)):
                return diagnosis


def _diagnose(
    potential: Potential, fit: Mode, found: Survey | None, unfinished: str | None, num_draws: int | None, seed: int
) -> Diagnosis:
    mean = fit.mean
    factor = fit.factor
    modes = Modes([fit], [1.0], relabelled=False, complete=True)
    if unfinished is None:
        modes = weigh_modes(potential, fit, found, seed, Clock())
    with potential.doubled():  # The rounding of a float32 sum would pass for weight, and for evidence.
        adequate, errors, witness, pool = examine(potential, mean, factor, num_draws, seed, Clock())
        num_draws = num_draws or max(min(len(pool), FIRST_DRAWS), len(pool) // 4)
        logs = Proposal.around(mean, factor, False, num_draws, seed).log_weights(potential)
        num_gradients = min(DEPARTURE_DRAWS, num_draws // 8)
        departures = _departures(potential, Proposal.around(mean, factor, False, num_gradients, seed))
    weights = smooth(logs)
    others = tuple(modes.shares[1:])
    adequate = adequate and bool(logs.isfinite().all()) and not others

    if unfinished is not None:
        verdict = "Unreliable: the optimizer did not converge."
        remedy = unfinished
    elif others:
        verdict = f"Unreliable: the fit converged on one mode, and about {sum(others):.0%} of the mass lies elsewhere."
        remedy = "Call refine(), which weighs the modes and draws from all of them."
    else:
        verdict = _verdict_on_one_mode(adequate, errors, witness)
        remedy = "" if adequate else _remedy(departures, factor.family.misses_correlations)

    log_evidence, log_evidence_se = pool.log_evidence()
    log_evidence += math.log(modes.relabellings * modes.modes[0].copies)
    return Diagnosis(
        converged=unfinished is None,
        gaussian_is_adequate=adequate,
        k_hat=weights.k_hat,
        effective_sample_size=weights.effective_draws,
        num_draws=num_draws,
        log_weight_sd=weights.log_sd,
        elbo=float(logs.mean()),
        elbo_se=float(logs.std()) / math.sqrt(num_draws),
        log_evidence=log_evidence,
        log_evidence_se=log_evidence_se,
        mean_error=errors.mean,
        sd_error=errors.log_sd,
        departures=departures,
        verdict=f"{verdict} {RELABELLED}" if modes.relabelled else verdict,
        remedy=remedy,
        other_modes=others,
        relabelled=modes.relabelled,
    )


def _verdict_on_one_mode(adequate: bool, errors: Errors, witness: str) -> str:
    """`witness` names the method that measured the `errors`, if any could."""
    size = f"{errors.mean:.2f} sd in a mean and {math.expm1(errors.log_sd):.0%} in an sd, in unconstrained space"
    if adequate and witness == "HMC":
        return (
            "Reliable: a few HMC transitions from the Gaussian's draws move no mean or sd by more than 0.1 sd. "
            "With so many latents the weights collapse, so the log evidence is too low."
        )
    if adequate:
        return f"Reliable: the estimated errors are at most {size}."
    if witness:
        return f"Unreliable: the fit converged, but a Gaussian is not good enough. It is off by up to {size}."
    return "Unreliable: the fit converged, but the posterior is too far from this Gaussian to measure how far."


def _remedy(departures: dict[str, float], misses_correlations: bool) -> str:
    worst = max(departures.values())
    culprits = quoted([name for name, value in departures.items() if value >= worst / 2], 3)
    alternative = ', or use family="dense", which can hold correlations' if misses_correlations else ""
    return f"Call refine() for the posterior itself. For a better Gaussian, reparameterise {culprits}{alternative}."


def _departures(potential: Potential, proposal: Proposal) -> dict[str, float]:
    """`Diagnosis.departures`. Gradients need no weights, so this ranking holds even where the weights collapse."""
    squares = torch.zeros_like(proposal.mean)
    counts = torch.zeros_like(proposal.mean)
    for white, _, _ in proposal.blocks():
        values, gradients, _ = potential.evaluate(proposal.points(white))
        residuals = gradients - proposal.factor.push(white)
        usable = residuals.isfinite() & values.isfinite()[:, None]
        squares += torch.where(usable, residuals, 0.0).square().sum(0)
        counts += usable.sum(0)
    scores = ((squares / counts).sqrt() * proposal.factor.conditional_sds()).nan_to_num(math.inf, math.inf)
    parts = zip(potential.layout.latents, scores.split(potential.layout.sizes), strict=True)
    by_site = {name: float(part.max()) for name, part in parts if len(part)}
    return dict(sorted(by_site.items(), key=lambda item: -item[1]))
