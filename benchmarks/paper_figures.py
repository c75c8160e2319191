"""Redraw the paper's two figures and the docs' pictures, and print the last value of each curve."""

import argparse
import math
import warnings
from pathlib import Path

import torch
from matplotlib import pyplot

import torch_fbgvi as fbgvi
from torch_fbgvi.estimators import Exact, Hessian

from .machine import markdown
from .peers.pyro_models import eight_schools_centred

DIM = 10
STEP_SIZES = {False: ((200 / 180, 1, 0.5), 200), True: ((400 / 360, 1, 1 / 16), 400)}
"""For the Gaussian target, deterministic and stochastic: the step sizes η, and the time ηN to run to."""
LOGISTIC_ROWS, LOGISTIC_STEP_SIZES, LOGISTIC_TIME = 20, (8, 1, 0.4), 1600
SMALLEST_PRECISIONS = {"paper": 1e-9, "notebook": 5e-3}


def histories(potential, step_sizes, time, stochastic):
    """The recorded steps of each method at each step size."""
    for lr in step_sizes:
        options = {"lr": lr, "max_steps": round(time / lr), "seed": 0, "progress": False, "record": True}
        options["estimator"] = Hessian() if stochastic else Exact()
        for posterior in (fbgvi.fit(potential, precondition=False, **options), fbgvi.bwgd(potential, **options)):
            yield posterior.method, lr, posterior.history


def draw(axes, runs, measure, panel):
    """Plot `measure` against time, and return table rows with its median over the last tenth of each run."""
    rows = []
    for index, (method, lr, history) in enumerate(runs):
        values, style = torch.tensor([measure(step) for step in history]), "-" if method == "FB-GVI" else ":"
        times = lr * torch.arange(len(values))
        axes.plot(times, values, style, color=f"C{index // 2}", linewidth=1.2, label=f"{method}, η = {lr:.3g}")
        last = f"{values[-len(values) // 10 :].median():.4g}"
        if method == "FB-GVI":
            rows.append([panel, f"{lr:.3g}"])
        rows[-1].append(last)
    axes.set(xlabel="time ηk", title=panel)
    return rows


def gaussian_figure(folder):
    figure, grid = pyplot.subplots(2, 2, figsize=(11, 6.5), layout="constrained")
    mean, rotation, rows = torch.rand(DIM), torch.linalg.qr(torch.randn(DIM, DIM)).Q, []
    for column, (source, smallest) in enumerate(SMALLEST_PRECISIONS.items()):
        root = rotation * torch.logspace(math.log10(smallest), 0, DIM).rsqrt()
        potential = fbgvi.GaussianPotential(mean, root @ root.T)
        for axes, stochastic in zip(grid[:, column], (False, True), strict=True):
            runs = histories(potential, *STEP_SIZES[stochastic], stochastic)
            panel = f"{'stochastic' if stochastic else 'deterministic'}, {source}'s precisions"
            rows += draw(axes, runs, lambda step: step.objective, panel)
            axes.set(yscale="log", ylabel="KL to the target")
            if column:
                axes.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    figure.savefig(folder / "paper-gaussian.png", dpi=100)
    return rows


def logistic_figure(folder):
    features = torch.randn(LOGISTIC_ROWS, DIM)
    features /= torch.linalg.matrix_norm(features, 2)
    truth = torch.randn(DIM)
    # Twenty rows in ten dimensions are separable about half of the time, and then there is no posterior.
    while True:
        potential = fbgvi.LogisticPotential(features, torch.bernoulli((features @ truth).sigmoid()))
        try:
            laplace = -fbgvi.laplace(potential).elbo
            break
        except fbgvi.FBGVIError:
            continue
    best = -fbgvi.fit(potential, estimator=Exact(), seed=0, progress=False).elbo
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    runs = list(histories(potential, LOGISTIC_STEP_SIZES, LOGISTIC_TIME, True))
    rows = draw(left, runs, lambda step: step.gradient_norm_squared, "logistic, squared BW gradient norm")
    rows += draw(right, runs, lambda step: step.objective, "logistic, objective")
    left.set_yscale("log")
    right.axhline(laplace, color="black", linestyle="--", linewidth=1, label="Laplace")
    right.axhline(best, color="gray", linewidth=1, label="best Gaussian")
    right.set_ylim(best - 0.5, best + 10)
    figure.legend(*right.get_legend_handles_labels(), loc="outside right center", fontsize="small")
    figure.savefig(folder / "paper-logistic.png", dpi=100)
    print(f"Logistic objective: Laplace {laplace:.4g}, best Gaussian {best:.4g}\n")
    return rows


def readme_figure(folder):
    """One posterior that a Gaussian suits and one that it does not, each with the verdict that `diagnose` gives."""
    features = torch.randn(100, 2) @ torch.tensor([[1.0, 0.8], [0.0, 0.6]])
    targets = {
        "Logistic regression": fbgvi.LogisticPotential(features, torch.bernoulli(features[:, 0].sigmoid()), 3.0),
        "A curved posterior": fbgvi.from_log_prob(lambda x: -(x[0] ** 2) / 2 - 2 * (x[1] - x[0] ** 2 / 2) ** 2, 2),
    }
    figure, grid = pyplot.subplots(1, 2, figsize=(8, 3.5), layout="constrained")
    for axes, (name, potential) in zip(grid, targets.items(), strict=True):
        posterior = fbgvi.fit(potential, seed=0, progress=False)
        q, verdict = posterior.gaussian, "reliable" if posterior.diagnose().reliable else "unreliable"
        offsets = torch.cartesian_prod(*[torch.linspace(-4.5, 4.5, 150)] * 2)
        points = q.mean.detach() + offsets * q.stddev
        x, y = points.T.reshape(2, 150, 150)
        levels = [-math.log(1 - mass) for mass in (0.5, 0.9, 0.99)]
        true, fitted = ((v - v.min()).reshape(150, 150) for v in (potential(points), -q.log_prob(points)))
        axes.contourf(x, y, true, [0, *levels], colors=["#5b8fc9", "#a3c1e3", "#dde8f5"])
        axes.contour(x, y, fitted, levels, colors="#d1495b", linewidths=1.2)
        axes.set(xticks=[], yticks=[], title=f"{name}\n{posterior.status}, diagnosed as {verdict}")
    figure.supxlabel("blue: the true density      red: the fitted Gaussian", fontsize="medium")
    figure.savefig(folder / "verdicts.png", dpi=100)


def refinement_figure(folder):
    """The centred eight schools: draws of the best Gaussian, and those that `refine` makes of it."""
    data = {"J": 8, "y": torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12])}
    model = eight_schools_centred(data | {"sigma": torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])})
    posterior = fbgvi.fit(fbgvi.from_pyro(model), seed=0, progress=False)
    answer = posterior.refine(0, progress=False)
    figure, grid = pyplot.subplots(1, 2, figsize=(8, 3.5), layout="constrained", sharex=True, sharey=True)
    titles = "fit: the best Gaussian", f"refine: {answer.method}"
    for axes, source, title, color in zip(grid, (posterior, answer), titles, ("#d1495b", "#5b8fc9"), strict=True):
        draws = source.sample(2000, seed=0)
        axes.scatter(draws["theta"][:, 0] - draws["mu"], draws["tau"], 4, color, alpha=0.5, linewidths=0)
        axes.set(yscale="log", ylim=(0.02, 40), xlim=(-30, 35), xlabel="theta[0] - mu", title=title)
    grid[0].set(ylabel="tau")
    figure.savefig(folder / "refinement.png", dpi=100)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper_figures", description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path(__file__).parents[1] / "docs" / "images")
    folder = parser.parse_args().folder
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", "The fit has not converged")
    print(markdown([["panel", "η", "FB-GVI", "BWGD"], *gaussian_figure(folder), *logistic_figure(folder)]))
    readme_figure(folder)
    refinement_figure(folder)


if __name__ == "__main__":
    main()
