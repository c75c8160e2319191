"""The posteriors, their data, and how an answer is scored. It needs neither torch nor JAX.

reference.json holds each scalar's mean and sd under NUTS, and under the best Gaussian from long runs, of which two
seeds agree within 0.04 sd.
"""

from __future__ import annotations

import json
import math
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

# Our name for each posterior, and posteriordb's for its data.
DATA_SETS = {
    "kidiq": "kidiq",
    "earnings": "earnings",
    "kilpisjarvi": "kilpisjarvi_mod",
    "diamonds": "diamonds",
    "sblrc": "sblrc",
    "arK": "arK",
    "eight_schools": "eight_schools",
    "garch11": "garch",
    "gp_regr": "gp_pois_regr",
    "gp_pois_regr": "gp_pois_regr",
    "gauss_mix": "low_dim_gauss_mix",
    "wells": "wells_data",
    "radon_mn": "radon_mn",
    "radon_all": "radon_all",
}
# A Gaussian fits these badly, or they have a second optimum.
HARD = {
    "eight_schools_centred": "eight_schools",
    "hmm_drive_0": "bball_drive_event_0",
    "lotka_volterra": "hudson_lynx_hare",
}
REFERENCE = json.loads(Path(__file__).with_name("reference.json").read_text())
# An answer reaches the best Gaussian when every mean (in sds) and log sd is this close to it.
TOLERANCE = 0.1
SCORING_DRAWS = 8000

SVI_STEPS = 10_000
SVI_RATES = (0.1, 0.01, 1.0)
# Over the whole budget, the learning rate decays to this share of its start.
SVI_DECAY = 0.01
STEPS_PER_CHECK = 200


class Trial(NamedTuple):
    """One run of one method."""

    seconds: float
    gradients: int | None
    draws: Mapping[str, Any] | None
    """None if the method failed."""
    claims_success: bool = True


class Stopwatch:
    """The time since its creation, less the time spent on scoring."""

    def __init__(self, clock: Callable[[], float] = time.perf_counter) -> None:
        self._clock = clock
        self._start = clock()

    @property
    def seconds(self) -> float:
        return self._clock() - self._start

    @contextmanager
    def paused(self) -> Iterator[None]:
        before = self._clock()
        yield
        self._start += self._clock() - before


def read_data(clone: Path, name: str, as_array: Callable[[list[Any]], Any]) -> dict[str, Any]:
    """The data of one posterior, from a clone of posteriordb."""
    return read_data_set(clone, (DATA_SETS | HARD)[name], as_array)


def read_data_set(clone: Path, data_set: str, as_array: Callable[[list[Any]], Any]) -> dict[str, Any]:
    """A data set, by posteriordb's name for it."""
    with zipfile.ZipFile(clone / "posterior_database" / "data" / "data" / f"{data_set}.json.zip") as archive:
        raw = json.loads(archive.read(archive.namelist()[0]))
    return {key: as_array(value) if isinstance(value, list) else value for key, value in raw.items()}


def error(draws: Mapping[str, Any] | None, name: str, against: str = "best_gaussian") -> float:
    """`worst_error` on one of the posteriors here."""
    return worst_error(draws, REFERENCE[name][against])


def worst_error(draws: Mapping[str, Any] | None, reference: Mapping[str, Any]) -> float:
    """The worst error of a mean (in sds) or of a log sd, over the sites that `draws` has."""
    errors = []
    for site in reference.keys() & (draws or {}).keys():
        values, known = np.asarray(draws[site]), reference[site]
        values = values.reshape(len(values), -1)
        with np.errstate(all="ignore"):
            errors += [abs(values.mean(0) - known["mean"]) / known["sd"], abs(np.log(values.std(0) / known["sd"]))]
    worst = float(np.concatenate(errors).max()) if errors else math.inf
    return worst if math.isfinite(worst) else math.inf


def effective_draws(draws: Mapping[str, Any]) -> float:
    """Of one chain, for its worst scalar, by Geyer's initial positive sequence."""
    columns = np.concatenate([np.asarray(values).reshape(len(values), -1) for values in draws.values()], 1)
    count, spectrum = len(columns), np.fft.rfft(columns - columns.mean(0), 2 * len(columns), axis=0)
    covariances = np.fft.irfft(abs(spectrum) ** 2, axis=0)[: count // 2 * 2]
    pairs = (covariances[0::2] + covariances[1::2]) / covariances[0].clip(1e-300)
    return float(count / max(1.0, (2 * (pairs * (pairs > 0).cumprod(0)).sum(0) - 1).max()))


def summarize_chains(trials: list[Trial], name: str) -> dict[str, float]:
    """Medians over a sampler's seeds."""
    return {
        "seconds": float(np.median([trial.seconds for trial in trials])),
        "error": float(np.median([error(trial.draws, name, "nuts") for trial in trials])),
        "rate": float(np.median([effective_draws(trial.draws) / trial.seconds for trial in trials])),
    }


def reached(trial: Trial, name: str) -> bool:
    """Whether the trial ended at the best Gaussian."""
    return trial.claims_success and error(trial.draws, name) <= TOLERANCE


def runge_kutta(slope: Callable[[Any], Any], state: Any, step: float) -> Any:
    """One classical step, for either library's arrays."""
    first = slope(state)
    second = slope(state + step / 2 * first)
    third = slope(state + step / 2 * second)
    return state + step / 6 * (first + 2 * (second + third) + slope(state + step * third))
