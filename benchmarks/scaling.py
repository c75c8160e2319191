"""How time and memory grow with rows and dimensions, and where the time goes. Each case runs in a fresh process."""

import argparse
import functools
import itertools
import statistics
import time
from pathlib import Path

import torch
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset

import torch_fbgvi as fbgvi

from .machine import describe, in_fresh_process, markdown, peak_megabytes
from .peers import torch_methods

REPEATS = 5


def timed(function):
    """The result of `function`, and the seconds that it took."""
    start = time.perf_counter()
    result = function()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return result, time.perf_counter() - start


def fit(potential, **options):
    posterior = fbgvi.fit(potential, seed=0, progress=False, **options)
    if not posterior.converged:
        raise RuntimeError(posterior.message)
    return posterior


def worst_error(gaussian, mean, sd):
    return float(torch.cat([(gaussian.mean.detach() - mean) / sd, (gaussian.stddev / sd).log()]).abs().max())


def logistic_data(rows, device, dim=20):
    features = torch.randn(rows, dim, device=device)
    return features, torch.bernoulli((features @ torch.randn(dim, device=device) / dim**0.5).sigmoid())


def log_prior(weights):
    return -weights.square().sum() / 50


def log_likelihood(weights, batch):
    return torch.nn.functional.logsigmoid((batch[0] @ weights) * (2 * batch[1] - 1)).sum()


def million_rows(options):
    data, passes = logistic_data(10**6, "cpu"), []

    class CountingSampler(BatchSampler):
        def __iter__(self):
            passes.append(1)
            return super().__iter__()

    rows = TensorDataset(*data)
    loader = DataLoader(rows, batch_size=None, sampler=CountingSampler(RandomSampler(rows), 10_000, drop_last=False))
    start = torch.zeros(20, device=options.device)
    posterior, seconds = timed(lambda: fit(fbgvi.from_data(log_prior, log_likelihood, loader, start)))
    megabytes, data = peak_megabytes(), [part.to(options.device) for part in data]
    whole = fit(fbgvi.from_log_prob(lambda w: log_prior(w) + log_likelihood(w, data), start)).gaussian
    error = worst_error(posterior.gaussian, whole.mean.detach(), whole.stddev)
    return f"{len(passes)} passes, {seconds:.1f} s, {megabytes:,.0f} MB, {error:.3f} from the full-batch fit"


def growth(build, options):
    times = []
    for rows, repeats in ((10**4, REPEATS), (10**5, 3), (10**6, 1)):
        job = functools.partial(build, logistic_data(rows, options.device), torch.zeros(20, device=options.device))
        times.append(statistics.median(timed(job)[1] for _ in range(repeats)))
    ratios = " and ".join(f"{after / before:.1f}" for before, after in itertools.pairwise(times))
    return f"{', '.join(f'{seconds:.2f}' for seconds in times)} s: ratios of {ratios}"


def rows_in_batches(options):
    def build(data, start):
        batches = list(zip(*(part.split(10_000) for part in data), strict=True))
        return fit(fbgvi.from_data(log_prior, log_likelihood, batches, start))

    return growth(build, options)


def rows_at_once(options):
    def build(data, start):
        return fit(fbgvi.from_log_prob(lambda weights: log_prior(weights) + log_likelihood(weights, data), start))

    return growth(build, options)


def large_dense(options):
    features, labels = logistic_data(10_000, options.device, dim=2000)

    def log_prob(weights):
        return log_likelihood(weights, (features, labels)) - 500 * weights.square().sum()

    posterior, seconds = timed(lambda: fit(fbgvi.from_log_prob(log_prob, torch.zeros_like(features[0]))))
    return f"converged in {len(posterior.history)} steps, {seconds:.0f} s, {peak_megabytes():,.0f} MB"


def large_diagonal(options):
    """The log of a Gamma(a, b) variable, whose best Gaussian has variance 1/a and mean log(a/b) - 1/2a."""
    shapes, rates = 20 + 80 * torch.rand(10**6, device=options.device), 1 + 9 * torch.rand(10**6, device=options.device)
    potential = fbgvi.from_log_prob(lambda x: (shapes * x - rates * x.exp()).sum(), torch.zeros_like(shapes))
    posterior, seconds = timed(lambda: fit(potential, family="diagonal"))
    error = worst_error(posterior.gaussian, (shapes / rates).log() - 0.5 / shapes, shapes.rsqrt())
    return (
        f"converged in {len(posterior.history)} steps, {seconds:.0f} s, {peak_megabytes():,.0f} MB, error {error:.3f}"
    )


def dense_update(options):
    features = torch.randn(2000, 1000, device=options.device) / 2000**0.5
    precision, q = features.T @ features, fbgvi.GaussianVariational(torch.zeros_like(features[0]))
    optimizer, ratios = fbgvi.FBGVIOptimizer(q), []
    for _ in range(2 * REPEATS):
        optimizer.zero_grad()
        draws = q(2000)
        ((draws @ precision * draws).sum(1).mean() / 2).backward()
        ratios.append(timed(optimizer.step)[1] / timed(lambda: torch.linalg.eigh(precision))[1])
    return f"{statistics.median(ratios):.2f} times one eigh"


def model_share(options):
    shares = []
    for name in ("diamonds", "radon_all"):
        model, inside = torch_methods.load(options.posteriordb, name, options.device), []

        def clocked(method, inside=inside):
            def run(*arguments):
                result, seconds = timed(lambda: method(*arguments))
                inside.append(seconds)
                return result

            return run

        def whole_fit(model=model):
            potential = fbgvi.from_pyro(model)
            potential.evaluate, potential.values = clocked(potential.evaluate), clocked(potential.values)
            fit(potential)

        total = sum(timed(whole_fit)[1] for _ in range(REPEATS))
        shares.append(f"{sum(inside) / total:.0%} on {name}")
    return ", ".join(shares)


CASES = {
    million_rows: "Logistic regression, 1,000,000 rows from a DataLoader, d = 20",
    rows_in_batches: "The same model on 10⁴, 10⁵ and 10⁶ rows, through from_data",
    rows_at_once: "The same, as one log density over all rows",
    large_dense: "Dense logistic regression, d = 2,000",
    large_diagonal: "Diagonal family, d = 1,000,000",
    dense_update: "One optimizer step at d = 1,000",
    model_share: "Share of a fit spent in the model's value and gradient",
}


def run_case(case, options):
    torch.set_default_dtype(torch.float64)
    torch_methods.warm_up()
    torch.manual_seed(0)
    return case(options)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("posteriordb", type=Path, help="a clone of stan-dev/posteriordb")
    parser.add_argument("--cases", nargs="+", choices=[case.__name__ for case in CASES])
    parser.add_argument("--device", default="cpu")
    options = parser.parse_args()
    chosen = [case for case in CASES if not options.cases or case.__name__ in options.cases]
    print(describe(options.device, "torch", "pyro-ppl"), end="\n\n")
    print(
        markdown([("case", "result"), *((CASES[case], in_fresh_process(run_case, case, options)) for case in chosen)])
    )


if __name__ == "__main__":
    main()
