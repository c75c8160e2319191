"""`fit`, and the paper's two baselines: from options to a solver, and from its result to a `Posterior`."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch

from .. import families
from ..basics.clock import Clock
from ..basics.errors import InputError, check_count, check_positive, warn
from ..basics.tensors import map_tensors, ordinary_modes, resolve_seed, working_dtype
from ..engine.layout import quoted
from ..engine.verification import VERIFIED_DRAWS
from ..estimators import Estimator, Stein
from ..families import Family
from ..gaussian import GaussianVariational
from ..posterior import Posterior, archive, files
from ..posterior.files import PathLike, Result
from ..potentials.base import Potential, check_potential
from ..solvers.adaptive import MAX_DRAWS, AdaptiveSolver
from ..solvers.base import Iterate, Solver, Step
from ..solvers.fixed import FixedStepSolver
from ..solvers.laplace import find_mode
from ..solvers.measurement import measure
from .loop import Loop

# The default tolerance. It is a fifth of the 0.1 sd at which a fit is wrong, since the error is itself an estimate.
TOLERANCE = 0.02
# The default budget of steps. Well-posed fits take 10 to 100, and those that have not settled by now seldom do.
MAX_STEPS = 1000
# The starting sd of a preconditioned run at a fixed step size. The paper's algorithms start at one.
PRECONDITIONED_START_SD = 0.1


def fit(
    potential: Potential,
    *,
    seed: int | None = None,
    progress: bool = True,
    family: str | None = None,
    rank: int | None = None,
    tolerance: float = TOLERANCE,
    max_steps: int = MAX_STEPS,
    max_draws: int = MAX_DRAWS,
    max_seconds: float | None = None,
    init: Posterior | GaussianVariational | None = None,
    learn_params: bool = True,
    callback: Callable[[Posterior], Any] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 10,
    resume: bool = False,
    lr: float | None = None,
    precondition: bool = True,
    estimator: Estimator | None = None,
    record: bool = False,
) -> Posterior:
    """Fit the Gaussian that is closest to the posterior in KL(q ‖ posterior), in unconstrained space.

    A fit that has not converged warns, and says why. Ctrl-C returns the current iterate.

    Args:
        potential: From `from_pyro`, `from_log_prob`, `from_module` or `from_data`.
        seed: Makes the fit repeatable and leaves the global generator alone. None takes a seed from that generator.
        progress: Whether to show a progress bar.
        family: "auto" is "dense", "sparse" or "low_rank", whichever is fastest for this model: all give the same
            answer. "diagonal" leaves out all correlations. The default is the family of `init`, or else "auto".
        rank: Of the low-rank family, which otherwise finds its own. One that is too small ends as "capped".
        tolerance: The error to accept in any mean (in posterior sds) or log sd, Monte Carlo error included.
        max_steps: The budget of steps. With `lr`, the exact number of steps.
        max_draws: The most draws that one step may use. It is raised to the least that the dimension needs.
        max_seconds: Return the current iterate, with the status "max_seconds", at the first step after this time.
        init: A warm start: an earlier posterior, or a Gaussian in unconstrained space. It also picks the mode.
            Without it, the fit ends with a search for a better optimum.
        learn_params: Whether to learn the model's ``pyro.param`` and module parameters, or hold them fixed.
        callback: Called after each step with the current `Posterior`. Returning True stops the fit.
        checkpoint: A file to write every `checkpoint_every` steps and at the end. `load` opens it too.
        checkpoint_every: Steps between checkpoints.
        resume: Continue from `checkpoint` if that file exists, exactly as an unbroken run would have.
        lr: A fixed step size, with no line search, averaging or early stop.
        precondition: False gives the paper's Algorithm 1, with η = `lr`, from unit covariance.
        estimator: One of `torch_fbgvi.estimators`. The default uses gradients alone.
        record: Whether to measure the objective and the squared BW gradient norm at each step, for the history.

    Raises:
        FBGVIError: For a bad option, an improper posterior, or a model whose latents change.
    """
    if lr is None and not precondition:
        raise InputError("precondition=False needs lr, the paper's step size. Try lr=1 / smoothness(potential).")
    if resume and checkpoint is None:
        raise InputError("resume=True needs checkpoint=, the file to resume from.")
    method = _Method(
        rule="preconditioned" if precondition else "plain",
        lr=lr,
        estimator=estimator,
        init=init,
        learn_params=learn_params,
        family=family,
        rank=families.check_rank(family, rank),
        tolerance=tolerance,
        max_draws=max_draws,
        clock=Clock(max_seconds),
    )
    return method.run(
        check_potential(potential), seed, max_steps, progress, record, callback, checkpoint, checkpoint_every, resume
    )


def bwgd(
    potential: Potential,
    *,
    lr: float,
    max_steps: int = MAX_STEPS,
    estimator: Estimator | None = None,
    init: Posterior | GaussianVariational | None = None,
    seed: int | None = None,
    progress: bool = True,
    record: bool = False,
    learn_params: bool = True,
    callback: Callable[[Posterior], Any] | None = None,
) -> Posterior:
    """Bures-Wasserstein gradient descent, the paper's baseline: m ← m - ηb, and Σ ← MΣM with M = I - η(S - Σ⁻¹).

    It takes exactly `max_steps` steps of size `lr`. ``Exact()`` gives the deterministic method, and ``Hessian()``
    the stochastic one. The arguments are those of `fit`.
    """
    method = _Method(
        rule="bwgd", lr=check_positive("lr", lr), estimator=estimator, init=init, learn_params=learn_params
    )
    return method.run(check_potential(potential), seed, max_steps, progress, record, callback)


def laplace(potential: Potential, *, max_steps: int = 200, learn_params: bool = True) -> Posterior:
    """The Laplace approximation N(mode, ∇²V(mode)⁻¹), in unconstrained space.

    Here ``converged`` means that a mode was found. The result is not the best Gaussian unless the target is Gaussian.

    Raises:
        FBGVIError: If there is no mode, or the Hessian there is singular.
    """
    families.Dense.check_memory(check_potential(potential).dim, potential.device)
    check_count("max_steps", max_steps)
    _refuse_parameters(potential, learn_params)

    def job(potential: Potential) -> Result:
        before = potential.num_gradients
        with potential.shortcuts():
            iterate, lengths = find_mode(potential, max_steps)
            while not potential.verify(iterate.factor.even_draws(iterate.mean, VERIFIED_DRAWS, 0)):
                iterate, lengths = find_mode(potential, max_steps)
            cost = potential.num_gradients - before
            elbo = measure(potential, iterate)[0]
        message = "It found a mode. The Laplace approximation there need not be the best Gaussian."
        factor = iterate.factor.canonical()
        history = [Step(elbo, lengths[-1], cost)]
        return Result(
            iterate.mean, factor, potential.parameters.values(), "Laplace", "converged", message, elbo, history
        )

    return _finish(potential, job)


@dataclass
class _Method:
    """The options that decide the steps. `rule` is "preconditioned", "plain" or "bwgd", and the others are `fit`'s."""

    rule: str
    lr: float | None
    estimator: Estimator | None
    init: Posterior | GaussianVariational | None
    learn_params: bool
    family: str | None = None
    rank: int | None = None
    tolerance: float = TOLERANCE
    max_draws: int = MAX_DRAWS
    clock: Clock = field(default_factory=Clock)

    def __post_init__(self) -> None:
        self.lr = None if self.lr is None else check_positive("lr", self.lr)
        self.tolerance = check_positive("tolerance", self.tolerance)
        self.max_draws = check_count("max_draws", self.max_draws)
        if not isinstance(self.estimator, Estimator | None):
            raise InputError(
                f"estimator must be an instance such as estimators.Hessian(), but got {self.estimator!r:.80}."
            )
        if not isinstance(self.init, Posterior | GaussianVariational | None):
            raise InputError(
                f"init must be a Posterior or a GaussianVariational, but got {type(self.init).__name__}. "
                "For a starting point, write GaussianVariational(point, scale_tril=0.1)."
            )
        self.gaussian = self.init.gaussian if isinstance(self.init, Posterior) else self.init

    def run(
        self,
        potential: Potential,
        seed: int | None,
        max_steps: int,
        progress: bool,
        record: bool,
        callback: Callable[[Posterior], Any] | None,
        checkpoint: PathLike | None = None,
        checkpoint_every: int = 1,
        resume: bool = False,
    ) -> Posterior:
        """Run the method, with the options of `fit` that belong to the loop."""
        check_count("max_steps", max_steps)
        check_count("checkpoint_every", checkpoint_every)
        if not (callback is None or callable(callback)):
            raise InputError(f"callback must be a function of the current posterior, but got {callback!r:.80}.")
        settings = self._settings(seed)
        name = "BWGD" if self.rule == "bwgd" else "FB-GVI"
        on_step = None if callback is None else lambda result: callback(Posterior(potential, result))

        def job(potential: Potential) -> Result:
            path = checkpoint if checkpoint is None else archive.check_destination(checkpoint)
            loop = Loop(
                potential, name, settings, max_steps, progress, record, on_step, path, checkpoint_every, self.clock
            )
            state = loop.saved_state() if resume else None
            loop.settings["seed"] = resolve_seed(loop.settings["seed"])
            with potential.shortcuts():
                return self._run(loop, state)

        return _finish(potential, job)

    def _run(self, loop: Loop, state: dict[str, Any] | None) -> Result:
        """Choose the family and the solver, and run it from the start or from the `state` of a checkpoint."""
        potential = loop.potential
        option = self.family if state is None else families.option_to_resume(self.family, loop.settings["family"])
        family = families.choose(
            option,
            potential,
            like=None if self.gaussian is None else self.gaussian._root.family,
            plain=self._takes_fixed_steps,
            rank=loop.settings.get("rank"),
        )
        loop.set_family(family.name)
        adaptive = functools.partial(self._adaptive, potential, family, loop.settings["seed"])
        solver = self._solver(potential, family, loop.settings["seed"], adaptive)
        if state is not None:
            solver.load_state_dict(state)
        may_move_to_another_mode = self.init is None and not self._takes_fixed_steps
        return loop.run(solver, restart=adaptive if may_move_to_another_mode else None)

    @property
    def _takes_fixed_steps(self) -> bool:
        """Whether the options rule out the default solver, which chooses its own step sizes and draws."""
        return self.lr is not None or self.estimator not in (None, Stein())

    def _settings(self, seed: int | None) -> dict[str, Any]:
        """The options that a resumed run must share with its checkpoint."""
        settings = {
            "rule": self.rule,
            "lr": self.lr,
            "learn_params": self.learn_params,
            "tolerance": self.tolerance,
            "max_draws": self.max_draws,
            "estimator": self._describe_estimator(),
            "seed": None if seed is None else resolve_seed(seed),
        }
        if self.rank is not None:
            settings["rank"] = self.rank
        return settings

    def _describe_estimator(self) -> str:
        estimator = self.estimator or Stein()
        numbers = [f"{name}={value}" for name, value in vars(estimator).items() if isinstance(value, (int, float))]
        return f"{type(estimator).__name__}({', '.join(numbers)})"

    def _adaptive(self, potential: Potential, family: Family, seed: int, start: Iterate | None) -> Solver:
        return AdaptiveSolver(potential, start, family, self.learn_params, self.tolerance, self.max_draws, seed)

    def _solver(self, potential: Potential, family: Family, seed: int, adaptive: Callable[..., Solver]) -> Solver:
        start = self._warm_start(potential)
        if not self._takes_fixed_steps:
            return adaptive(start)
        _refuse_parameters(potential, self.learn_params)
        if start is None:
            mean = potential.start.to(working_dtype(potential.device))
            sds = torch.full_like(mean, PRECONDITIONED_START_SD if self.rule == "preconditioned" else 1.0)
            start = Iterate(mean, family.independent(sds), mean.new_zeros(0))
        return FixedStepSolver(
            potential,
            start._replace(factor=family.adopt(start.factor)),
            self.rule,
            self.lr,
            self.estimator or Stein(),
            adaptive,
            self.tolerance,
            seed,
        )

    def _warm_start(self, potential: Potential) -> Iterate | None:
        if self.gaussian is None:
            return None
        if self.gaussian.dim != potential.dim:
            raise InputError(
                f"init has dimension {self.gaussian.dim}, but the potential has {potential.dim}. "
                "Use a fit of this model."
            )
        mean, factor = map_tensors(lambda x: x.to(potential.device, copy=True), self.gaussian._working())
        if self.learn_params and isinstance(self.init, Posterior):
            potential.parameters.assign(self.init.params)
        return Iterate(mean, factor, potential.parameters.flat(mean) if self.learn_params else mean.new_zeros(0))


def _refuse_parameters(potential: Potential, learn_params: bool) -> None:
    if potential.parameters and learn_params:
        raise InputError(
            f"Only the default fit can learn the model's parameters {quoted(list(potential.parameters.leaves))}. "
            "Pass learn_params=False to hold them at their current values."
        )


@ordinary_modes()
def _finish(potential: Potential, job: Callable[[Potential], Result]) -> Posterior:
    """Run `job` and wrap its result. The model's parameters change only if the job returns."""

    def whole_job(potential: Potential) -> Result:
        with potential.parameters.at({}):
            result = job(potential)
        if potential.collective:  # The fingerprint needs all ranks. Taking it now lets one rank save alone later.
            result = result._replace(fingerprint=files.fingerprint(result, potential))
        return result

    potential.check_context()
    posterior = Posterior(potential, potential.run_together(whole_job))
    if not posterior.converged:
        warn(f"The fit has not converged ({posterior.status}). {posterior.message}")
    potential.parameters.assign(posterior.params)  # After the warning, which may raise.
    return posterior
