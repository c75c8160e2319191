"""What the user holds: a `Posterior` from a fit, and the `Refined` that it can be turned into."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .. import prediction
from ..basics.clock import Clock
from ..basics.errors import InputError, check_count, warn
from ..basics.tensors import derive_seed, make_generator, ordinary_modes, resolve_seed
from ..engine.calls import user_code
from ..gaussian import GaussianVariational
from ..potentials.base import Potential
from ..potentials.pyro.handlers import outer_handlers
from ..potentials.pyro.potential import PyroPotential
from ..potentials.variables import by_name
from ..refining import ladder
from ..refining.answer import Answer
from ..reports import arviz_export, plots
from ..reports.diagnosis import Diagnosis, diagnose
from ..reports.nuts import NutsRun, run_nuts
from ..reports.summary import DrawCount, Summary, summarize
from ..sampling import importance
from ..solvers.base import Step
from ..solvers.modes import Mode, Survey
from . import account, files
from .binding import Binding
from .files import PathLike, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The draws behind a table or a plot. Their error in a mean is 0.016 sd or less, below the tolerance of a fit.
REPORT_DRAWS = DrawCount(usual=4096, fewest=64)
# ArviZ computes no diagnostics for a chain with fewer draws.
MIN_CHAIN_LENGTH = 4


class Posterior:
    """A Gaussian in unconstrained space, with the potential that maps it back to the model's own variables.

    Attributes:
        gaussian: The `GaussianVariational`, in unconstrained space.
        potential: What was fitted.
        status: "converged", or why not: "max_steps", "max_draws", "max_seconds", "flat", "stalled", "imprecise",
            "diverged", "stopped", "interrupted" or "running".
        message: The same in a sentence, with a remedy.
        elbo: The evidence lower bound, as estimated at the last step.
        history: One `Step` for each step.
        params: The model's learnable parameters at the end of the fit, unconstrained, by name.
        method: "FB-GVI", "BWGD" or "Laplace".
    """

    # Pickles from earlier releases lack these two.
    _survey: Survey | None = None
    _binding: Binding | None = None

    def __init__(self, potential: Potential, result: Result) -> None:
        self.gaussian = GaussianVariational._of(result.mean.to(potential.dtype), result.factor)
        self.potential = potential
        self.params = result.parameters
        self.method = result.method
        self.status = result.status
        self.message = result.message
        self.elbo = result.elbo
        self.history: list[Step] = result.history
        self._survey = result.survey
        if self.status != "running":  # A callback gets a snapshot at every step, and should not pay for this.
            self._bind(result)

    @property
    def converged(self) -> bool:
        """Whether the fit reached the best Gaussian. Whether that is good enough is a matter for `diagnose`."""
        return self.status == "converged"

    def __repr__(self) -> str:
        shape = f"{self.gaussian.family}, d={self.gaussian.dim}"
        head = f"Posterior({self.method}, {self.status}, ELBO {self.elbo:.2f}, {shape}, {len(self.history)} steps)"
        return head if self.converged else f"{head}\n{self.message}"

    def sample(
        self, num_draws: int = 1000, *, corrected: bool = False, discrete: bool = False, seed: int | None = None
    ) -> Any:
        """Independent draws in constrained space, each site of shape (num_draws, *site shape).

        Args:
            num_draws: How many.
            corrected: Whether to resample by Pareto-smoothed importance weights, which moves the draws from the
                Gaussian towards the true posterior. It warns if the weights collapse.
            discrete: Whether to add the discrete latents of a Pyro model, which the fit has summed out. Each draw of
                them is exact, given that of the others and the data.
            seed: Leaves the global generator alone. By default the draws come from it.

        Returns:
            A dict by site name, deterministic sites included, or a tensor if the latent has no name.
        """
        points = self._points(num_draws, corrected, seed)
        if not (discrete and isinstance(self.potential, PyroPotential)):
            return self._constrain(points)
        with self._model_at(points, resolve_seed(seed)) as model:
            return model.with_discrete()

    def predict(
        self, *args: Any, num_draws: int = 100, seed: int | None = None, redraw: prediction.Redraw = None, **kwargs: Any
    ) -> Any:
        """Run the model on new arguments at posterior draws. The draws come first in every result.

        A latent keeps its posterior, entry by entry. Entries that the fit did not have are drawn anew, and so are the
        latents of a single row if the call brings other rows. What is drawn anew is conditioned on the call's data and
        factors. Handlers around the call, such as ``poutine.do``, are obeyed.

        Args:
            args: For the model, like any other keyword argument.
            num_draws: How many.
            seed: As for `sample`.
            redraw: Overrules that rule. A list of latents to draw anew, or a dict of True or False by latent.

        Returns:
            For a Pyro model, a dict by site. For a `from_module` fit, ``module(*args, **kwargs)``.
        """
        seed = resolve_seed(seed)
        points = self._points(num_draws, False, seed)
        if isinstance(self.potential, PyroPotential) or redraw is not None:
            handlers = outer_handlers()
            with self._model_at(points, seed, "redraw") as model:
                return prediction.predict(model, args, kwargs, handlers, redraw)
        with self.potential.parameters.at(self.params):
            return self.potential.predict(points, args, kwargs, seed)

    def log_likelihood(
        self,
        *args: Any,
        num_draws: int = 1000,
        seed: int | None = None,
        redraw: prediction.Redraw = None,
        **kwargs: Any,
    ) -> dict[str, Tensor]:
        """The log likelihood of each row of a Pyro model at each draw: by site, of shape (num_draws, *rows).

        Without arguments the rows are the fit's. Otherwise the arguments are the model's, held-out data included, and
        the latents are chosen as in `predict`, except that those drawn anew do not see the rows. A factor with an entry
        for each row counts as a site. A masked row has zero.
        """
        seed = resolve_seed(seed)
        handlers = outer_handlers()
        points = self._points(num_draws, False, seed)
        with self._model_at(points, seed, "log_likelihood") as model:
            return prediction.log_likelihood(model, args, kwargs, handlers, redraw)

    def summary(
        self,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        *,
        corrected: bool = False,
        num_draws: int | None = None,
        seed: int = 0,
    ) -> Summary:
        """The mean, sd and quantiles of each scalar in constrained space, as a table. See `sample` for `corrected`."""
        return summarize(self._report_draws(num_draws, corrected, seed), quantiles, self._note())

    @ordinary_modes()
    def diagnose(self, num_draws: int | None = None, *, seed: int = 0) -> Diagnosis:
        """Whether to trust this fit, against the true density, on as many draws as that takes. Print the result."""
        unfinished = None if self.converged else self.message
        seed = resolve_seed(seed)
        self._check_data()
        with self.potential.parameters.at(self.params):
            return self.potential.run_together(
                lambda x: diagnose(x, self._mode(), self._survey, unfinished, num_draws, seed)
            )

    @ordinary_modes()
    def refine(self, seed: int | None = None, progress: bool = True, *, max_seconds: float | None = None) -> Refined:
        """The posterior itself, by the cheapest means that passes its own check. It warns if none does.

        In order, those are this Gaussian as it is, importance correction, and HMC chains under a Gaussian that follows
        the spreads, for each mode that holds mass. Ctrl-C returns what there is so far, marked as unreliable.

        Args:
            seed: Makes it repeatable and leaves the global generator alone. None takes a seed from that generator.
            progress: Whether to show what it is doing.
            max_seconds: After this time it returns what there is, with the status "max_seconds".
        """
        clock = Clock(max_seconds)
        self._check_data()
        refined = self._refine(resolve_seed(seed), clock, progress)
        refined._warn_if_unreliable()
        return refined

    @ordinary_modes()
    def nuts(
        self, num_draws: int = 1000, *, warmup_steps: int = 100, seed: int | None = None, progress: bool = True
    ) -> NutsRun:
        """Run Pyro's NUTS, started and whitened by this fit, so that a short warm-up is enough."""
        self._check_data()
        with self.potential.parameters.at(self.params):
            return run_nuts(self.potential, self.gaussian, num_draws, warmup_steps, resolve_seed(seed), progress)

    def to_arviz(
        self,
        num_draws: int = 1000,
        *,
        corrected: bool = False,
        seed: int = 0,
        coords: Mapping[str, Any] | None = None,
        dims: Mapping[str, Sequence[str]] | None = None,
        prior: bool = False,
    ) -> Any:
        """Draws as ArviZ data. A Pyro model adds its data, replicates and log likelihood. Needs the arviz extra.

        Args:
            num_draws: How many. An answer from HMC keeps every chain, thinned to about this many in all.
            corrected: As for `sample`, like `seed`.
            coords: The labels along some dimensions. A plate gives its name to its dimension.
            dims: For some sites, the names of all their dimensions, or of those that no plate names.
            prior: Whether to add as many draws of a Pyro model's prior and prior predictive.
        """
        arviz_export.import_arviz()
        points, statistics = self._exported_points(num_draws, corrected, seed)
        if isinstance(self.potential, PyroPotential) or prior:
            with self._model_at(points, resolve_seed(seed), "prior=True") as model:
                groups = arviz_export.groups_of_model(model, prior)
        else:
            self._check_data()
            groups = arviz_export.groups_of_draws(by_name(self._constrain(points)))
        return arviz_export.to_arviz(groups, statistics, coords, dims)

    def plot_convergence(self) -> Figure:
        """The ELBO and the distance still to go, by step. Like the other plots, it needs the plot extra."""
        return plots.convergence(self.history, self.status)

    def plot_intervals(self, sites: Sequence[str] | str | None = None, *, corrected: bool = False) -> Figure:
        """The median and the central 50% and 90% intervals of each scalar, a panel for each site."""
        return plots.intervals(self._report_draws(None, corrected, 0), sites)

    def plot_pairs(self, sites: Sequence[str] | str | None = None, *, corrected: bool = False) -> Figure:
        """Marginals, and pairs of scalars with their 50% and 90% covariance ellipses."""
        return plots.pairs(self._report_draws(None, corrected, 0), sites)

    @ordinary_modes()
    def save(self, path: PathLike) -> None:
        """Write the fit to a file for `load`, atomically. The file holds neither the model nor its data."""
        files.write(path, self._result(), self.potential)

    def _refine(self, seed: int, clock: Clock, progress: bool, better_fit_gradients: float = math.inf) -> Refined:
        start = ladder.Start(self._mode(), self._survey, self.converged, better_fit_gradients)
        with self.potential.parameters.at(self.params):
            answer, status = self.potential.run_together(lambda each: ladder.refine(each, start, seed, clock, progress))
        return Refined(self, answer, status)

    def _note(self) -> str:
        """The caution under a summary table."""
        return "" if self.converged else f"The fit has not converged ({self.status}). {self.message}"

    def _mode(self) -> Mode:
        return Mode(*self.gaussian._working(), self.elbo)

    def _result(self) -> Result:
        mean = self.gaussian.mean.detach()
        factor = self.gaussian._root
        result = Result(mean, factor, self.params, self.method, self.status, self.message, self.elbo, self.history)
        if self._binding is not None and self._binding.applies(mean, self.potential):
            return result._replace(fingerprint=self._binding.fingerprint)
        return result

    @ordinary_modes()
    def _bind(self, result: Result) -> None:
        # Ranks have taken their fingerprint together, while they were sure to be in step.
        shared = result.fingerprint if self.potential.collective else None
        # A user who presses Ctrl-C twice still gets the fit.
        with suppress(KeyboardInterrupt) if self.status == "interrupted" else nullcontext():
            self._binding = Binding.take(self._result()._replace(fingerprint=shared), self.potential)

    @ordinary_modes()
    def _check_data(self) -> None:
        """Refuse to go on if the potential no longer has the density that was fitted."""
        result = self._result()
        if self._binding is not None and result.fingerprint is not None:
            self._binding.check(result, self.potential)

    @contextmanager
    def _model_at(self, points: Tensor, seed: int, needed_by: str = "This") -> Iterator[prediction.FittedModel]:
        """The Pyro model at these draws, with its learned parameters, in a block where its code may run.

        `needed_by` names what the user has asked for, in the refusal of any other kind of potential.
        """
        if not isinstance(self.potential, PyroPotential):
            raise InputError(
                f"{needed_by} needs a potential from from_pyro. Apply your own function to posterior.sample(n)."
            )
        with self.potential.parameters.at(self.params), user_code(grad=False, seed=derive_seed("model", seed)):
            yield prediction.FittedModel(self.potential, points, self._check_data)

    def _exported_points(self, num_draws: int, corrected: bool, seed: int) -> tuple[Tensor, dict[str, Tensor]]:
        """Draws, and the statistics of any sampler that made them."""
        return self._points(num_draws, corrected, seed), {}

    @ordinary_modes()
    def _points(self, num_draws: int, corrected: bool, seed: int | None) -> Tensor:
        """Independent draws in unconstrained space, of shape (num_draws, d)."""
        if not corrected:
            return self.gaussian.sample(num_draws, seed)
        self._check_data()
        count = check_count("num_draws", num_draws)
        mean, factor = self.gaussian._working()
        with self.potential.parameters.at(self.params):
            return importance.resample(self.potential, mean, factor, count, resolve_seed(seed)).to(self.potential.dtype)

    def _even_points(self, num_draws: int, seed: int) -> Tensor:
        """Draws that need not be independent, and so can give more exact moments and quantiles."""
        return self.gaussian._root.even_draws(self.gaussian.mean.detach(), num_draws, seed)

    def _constrain(self, points: Tensor) -> Any:
        with self.potential.parameters.at(self.params), torch.no_grad():
            return self.potential.constrain(points)

    @ordinary_modes()
    def _report_draws(self, num_draws: int | None, corrected: bool, seed: int) -> dict[str, Tensor]:
        if num_draws is None:
            num_draws = REPORT_DRAWS.count(self.gaussian.dim)
        check_count("num_draws", num_draws, minimum=2)
        if corrected:
            return by_name(self.sample(num_draws, corrected=True, seed=seed))
        return by_name(self._constrain(self._even_points(num_draws, seed)))


class Refined(Posterior):
    """The posterior itself, as far as `reliable` says. Print it for the account in words.

    It draws, summarises, predicts, plots, exports and saves as a `Posterior` does. Unless `method` is "Gaussian" it
    holds a finite set of draws, so a larger sample repeats some. Evidence that does not apply to its method is None.

    Attributes:
        reliable: Whether the answer passed its own check.
        method: "Gaussian", "importance sampling", "conditional Gaussian and HMC", "HMC" or "mixture". In a file
            from an earlier release it may begin with "partial centring and".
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
        self.fit = fit
        self._answer = answer
        self.method = answer.method
        self.status = status
        self.reliable = not answer.doubt
        self.message = f"Unreliable: {answer.doubt}." if answer.doubt else "Reliable: the answer passed its check."
        self.effective_sample_size: float | None = answer.evidence.get("effective_sample_size")
        self.k_hat: float | None = answer.evidence.get("k_hat")
        self.r_hat: float | None = answer.evidence.get("r_hat")
        self.num_divergences: int | None = answer.evidence.get("num_divergences")
        self.mode_weights: tuple[float, ...] = tuple(answer.evidence.get("mode_weights", (1.0,)))

    @property
    def log_evidence(self) -> float | None:
        """The log marginal likelihood, with every relabelling counted. None where the method cannot give it."""
        return self._answer.evidence.get("log_evidence")

    @property
    def log_evidence_se(self) -> float | None:
        """The Monte Carlo standard error of `log_evidence`."""
        return self._answer.evidence.get("log_evidence_se")

    def __repr__(self) -> str:
        return account.describe(self._answer, self.status, self.message)

    def diagnose(self, num_draws: int | None = None, *, seed: int = 0) -> Diagnosis:
        """The diagnosis of the Gaussian that was refined. For this answer's own verdict, print it."""
        return self.fit.diagnose(num_draws, seed=seed)

    def refine(self, seed: int | None = None, progress: bool = True, *, max_seconds: float | None = None) -> Refined:
        """Refine the fit afresh."""
        return self.fit.refine(seed, progress, max_seconds=max_seconds)

    def _exported_points(self, num_draws: int, corrected: bool, seed: int) -> tuple[Tensor, dict[str, Tensor]]:
        """From HMC, every chain in turn, with statistics of shape (chains, draws)."""
        centre, offsets, statistics = self._answer.centre, self._answer.offsets, self._answer.statistics
        if statistics is None or centre is None or offsets is None:
            return super()._exported_points(num_draws, False, seed)
        length, chains = statistics["diverging"].shape
        wanted_stride = length * chains // check_count("num_draws", num_draws)
        stride = max(1, min(wanted_stride, length // MIN_CHAIN_LENGTH))
        points = centre + offsets.view(length, chains, -1)[::stride].transpose(0, 1).flatten(0, 1)
        return points.to(self.potential.dtype), {name: values[::stride].mT for name, values in statistics.items()}

    def _warn_if_unreliable(self) -> None:
        if not self.reliable:
            warn(f"The refined answer is not to be trusted ({self.status}). {self.message}")

    def _note(self) -> str:
        return "" if self.reliable else self.message

    def _result(self) -> Result:
        return self.fit._result()._replace(refinement={**self._answer._asdict(), "status": self.status})

    @ordinary_modes()
    def _points(self, num_draws: int, corrected: bool, seed: int | None) -> Tensor:
        centre, offsets, weights = self._answer.centre, self._answer.offsets, self._answer.weights
        if centre is None or offsets is None:
            return super()._points(num_draws, False, seed)
        weights = centre.new_ones(len(offsets)) if weights is None else weights
        generator = make_generator(centre.device, resolve_seed(seed))
        chosen = importance.choose(weights, check_count("num_draws", num_draws), generator)
        return (centre + offsets[chosen]).to(self.potential.dtype)

    def _even_points(self, num_draws: int, seed: int) -> Tensor:
        if self._answer.offsets is None:
            return super()._even_points(num_draws, seed)
        return self._points(num_draws, False, seed)
