"""Whether to trust a fit: did the optimizer converge, and is a Gaussian good enough?"""

from __future__ import annotations

import math
import textwrap
from dataclasses import dataclass

import torch
from torch import Tensor

from ..basics.errors import check_count
from ..gaussian import GaussianVariational
from ..potentials.base import Potential
from ..potentials.layout import quoted
from .importance import MAX_K_HAT, Proposal, Weights, smooth

# Draws from the Gaussian, and as many again from its heavy-tailed version. They place a mean to about 0.015 sd.
DIAGNOSIS_DRAWS = 8192
# The error in a mean (in sds) or in a log sd beyond which the Gaussian is called wrong.
MAX_ERROR = 0.1
# Draws at which gradients are compared, to rank the sites.
DEPARTURE_DRAWS = 256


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
        log_evidence: By importance sampling, with the standard error `log_evidence_se`. Both are too low when the
            weights collapse.
        mean_error: The largest error of an unconstrained mean, in sds, as importance sampling estimates it.
        sd_error: The same for a log sd.
        departures: By site, largest first: how far the gradient of the log density is from the Gaussian's, as a
            root mean square in units of the Gaussian's own. Zero is Gaussian, and one is far from it.
        verdict: What was found, in words.
        remedy: What to do about it. Empty for a reliable fit.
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

    @property
    def reliable(self) -> bool:
        """Whether the fit converged and a Gaussian is good enough."""
        return self.converged and self.gaussian_is_adequate

    def __repr__(self) -> str:
        excused = self.gaussian_is_adequate and self.k_hat > MAX_K_HAT
        k_hat = {-math.inf: "none: the weights have no tail", math.inf: "too high to estimate"}.get(
            self.k_hat, f"{self.k_hat:.2f}"
        )
        rows = {
            "Optimizer converged": "yes" if self.converged else "no",
            "Gaussian good enough": "yes" if self.gaussian_is_adequate else "no",
            "Pareto k-hat": k_hat + (" (high, but it moves no mean or sd much)" if excused else ""),
            "Effective draws": f"{self.effective_sample_size:,.0f} of {self.num_draws:,}",
            "Sd of log weights": f"{self.log_weight_sd:.2f}",
            "ELBO": f"{self.elbo:.3f} ± {self.elbo_se:.3f}",
            "Log evidence": f"{self.log_evidence:.3f} ± {self.log_evidence_se:.3f}",
            "Least Gaussian sites": ", ".join(f"{k!r} ({v:.2f})" for k, v in list(self.departures.items())[:3]),
        }
        table = [f"  {label:<22}{text}" for label, text in rows.items()]
        remedy = textwrap.wrap(f"Remedy: {self.remedy}", 100) if self.remedy else []
        return "\n".join([*textwrap.wrap(self.verdict, 100), *table, *remedy])


def diagnose(
    potential: Potential, gaussian: GaussianVariational, unfinished: str | None, num_draws: int, seed: int
) -> Diagnosis:
    """Compare `gaussian` with the true density. `unfinished` is the message of a fit that has not converged."""
    check_count("num_draws", num_draws, minimum=100)
    # The Gaussian's own draws seldom reach the tails that it misses, so the moments come from heavier ones.
    plain, heavy = (Proposal.around(gaussian, tails, num_draws, seed) for tails in (False, True))
    with potential.doubled():  # The rounding of a float32 sum would pass for weight, and for evidence.
        plain_logs, heavy_logs = plain.log_weights(potential), heavy.log_weights(potential)
    plain_weights, heavy_weights = smooth(plain_logs), smooth(heavy_logs)
    mean_errors, sd_errors, proven = _moment_errors(heavy, heavy_weights)
    departures = _departures(potential, Proposal.around(gaussian, False, DEPARTURE_DRAWS, seed))
    worst = max(departures.values())
    culprits = quoted([name for name, value in departures.items() if value >= worst / 2], 3)
    correctable = not heavy_weights.collapsed
    adequate = correctable and bool(proven.max() <= MAX_ERROR) and bool(plain_logs.isfinite().all())

    errors = f"{float(mean_errors.max()):.2f} sd in a mean and {math.expm1(float(sd_errors.max())):.0%} in an sd"
    errors += ", in unconstrained space"
    reparameterise = f"reparameterise {culprits} (for a hierarchical model, swap the centred and non-centred forms)"
    if plain.factor.family.misses_correlations:
        reparameterise = f'use family="dense", which can hold correlations, or {reparameterise}'
    if unfinished is not None:
        verdict, remedy = "Unreliable: the optimizer did not converge.", unfinished
    elif adequate:
        verdict, remedy = f"Reliable: the estimated errors are at most {errors}.", ""
    elif correctable:
        verdict = f"Unreliable: the fit converged, but a Gaussian is not good enough. It is off by up to {errors}."
        remedy = (
            "Correct it by importance sampling, with corrected=True in sample() or summary(). "
            f"Otherwise {reparameterise}, or run NUTS with posterior.nuts()."
        )
    else:
        verdict = (
            "Unreliable: the fit converged, but the posterior is too far from this Gaussian to check or correct it."
        )
        remedy = f"Run NUTS with posterior.nuts(), or {reparameterise}."

    # Dividing by the same estimate of the Gaussian's own mass cancels all the noise for a Gaussian target.
    ratios, unit = (heavy_logs - heavy_logs.max()).exp(), heavy.gaussian_ratios()
    return Diagnosis(
        converged=unfinished is None,
        gaussian_is_adequate=adequate,
        k_hat=plain_weights.k_hat,
        effective_sample_size=plain_weights.effective_draws,
        num_draws=num_draws,
        log_weight_sd=plain_weights.log_sd,
        elbo=float(plain_logs.mean()),
        elbo_se=float(plain_logs.std()) / math.sqrt(num_draws),
        log_evidence=float(heavy_logs.max() + (ratios.mean() / unit.mean()).log()),
        log_evidence_se=float((ratios / ratios.mean() - unit / unit.mean()).std()) / math.sqrt(num_draws),
        mean_error=float(mean_errors.max()),
        sd_error=float(sd_errors.max()),
        departures=departures,
        verdict=verdict,
        remedy=remedy,
    )


def _moment_errors(proposal: Proposal, weights: Weights) -> tuple[Tensor, Tensor, Tensor]:
    """For each coordinate: the error of the mean, that of the log sd, and the larger one less its noise."""
    sds = proposal.factor.marginal_sds()
    first, second = torch.zeros_like(sds), torch.zeros_like(sds)
    for white, column in proposal.weighted_blocks(weights.normalized):
        offsets = proposal.factor.color(white) / sds
        first += (column * offsets).sum(0)
        second += (column * offsets.square()).sum(0)
    mean_errors, sd_errors = first.abs(), (second - first.square()).clamp(min=1e-12).log().abs() / 2
    # The largest of d errors of an exact fit is about this large.
    noise = math.sqrt(2 * math.log(len(sds)) / weights.effective_draws)
    return mean_errors, sd_errors, torch.maximum(mean_errors - noise, sd_errors - noise / math.sqrt(2))


def _departures(potential: Potential, proposal: Proposal) -> dict[str, float]:
    """Gradients need no weights, so this ranking holds even where the weights collapse."""
    squares, counts = torch.zeros_like(proposal.mean), torch.zeros_like(proposal.mean)
    for white, _ in proposal.blocks():
        values, gradients, _ = potential.evaluate(proposal.points(white))
        residuals = gradients - proposal.factor.push(white)
        usable = residuals.isfinite() & values.isfinite()[:, None]
        squares += torch.where(usable, residuals, 0.0).square().sum(0)
        counts += usable.sum(0)
    scores = ((squares / counts).sqrt() * proposal.factor.conditional_sds()).nan_to_num(math.inf, math.inf)
    parts = zip(potential.layout.latents, scores.split(potential.layout.sizes), strict=True)
    return dict(sorted(((name, float(part.max())) for name, part in parts if len(part)), key=lambda item: -item[1]))
