"""Three plots of a fit. ArviZ draws the rest, from `Posterior.to_arviz`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..basics.errors import InputError, missing_extra
from ..basics.tensors import CPU
from ..engine.layout import quoted
from ..solvers.base import Step
from .summary import labels_by_site, printable, quantiles_of, scalar_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class _Most:
    """The most that is still readable on one page. A plot that leaves anything out says so."""

    panels: int = 8
    """The sites in a plot of intervals, unless the user names them."""
    intervals: int = 20
    """The scalars in each of those panels."""
    pair_scalars: int = 6
    """The rows, and the columns, of a plot of pairs."""
    scatter_points: int = 800
    """The draws in each scatter plot. More would merge into a blot."""


MOST = _Most()
COLOR = "#1f5fa8"
ACCENT = "#d1495b"
# matplotlib would otherwise read $ and _ in a site's name as mathematics.
_PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}


def convergence(history: Sequence[Step], status: str) -> Figure:
    """The ELBO's gap to its last value, and the distance still to go, by step."""
    if not history:
        raise InputError("The fit took no steps, so there is nothing to plot. Fit again.")
    figure, ((top,), (bottom,)) = _subplots(2, 1, (6.4, 4.8), sharex=True)
    steps = range(1, len(history) + 1)
    final = history[-1].elbo
    top.plot(steps, [step.elbo - final for step in history], ".-", color=COLOR)
    top.set_yscale("symlog", linthresh=0.1)
    top.yaxis.get_major_locator().set_params(numticks=7)
    top.set(ylabel="ELBO minus its last value", title=f"{status} after {len(history)} steps, ELBO {final:.2f}")
    bottom.semilogy(steps, [max(step.distance, 1e-12) for step in history], ".-", color=COLOR)
    bottom.set(xlabel="step", ylabel="distance to go (sds)")
    bottom.xaxis.get_major_locator().set_params(integer=True)
    return figure


def intervals(draws: Mapping[str, Tensor], sites: Sequence[str] | str | None) -> Figure:
    """The median and the central 50% and 90% intervals of each scalar, a panel for each site."""
    chosen = _select(draws, sites)
    panels = dict(itertools.islice(chosen.items(), MOST.panels if sites is None else None))
    heights = [min(values[0].numel(), MOST.intervals) + 0.5 for values in panels.values()]
    size = (6.4, 0.22 * sum(heights) + 0.4 * len(heights) + 0.5)
    figure, grid = _subplots(len(panels), 1, size, height_ratios=heights)
    for (axes,), (name, values) in zip(grid, panels.items(), strict=True):
        columns = _scalars({name: values}, MOST.intervals)
        rows = range(len(columns))
        table = torch.stack(list(columns.values()), 1)
        low, lower, median, upper, high = quantiles_of(table, (0.05, 0.25, 0.5, 0.75, 0.95)).tolist()
        axes.hlines(rows, low, high, color=COLOR, linewidth=1)
        axes.hlines(rows, lower, upper, color=COLOR, linewidth=4)
        axes.plot(median, rows, "o", color="white", markeredgecolor=COLOR, markersize=5)
        axes.set_yticks(rows, list(columns), **_PLAIN)
        axes.set_ylim(len(rows) - 0.25, -0.75)
        if values[0].numel() > len(rows):
            axes.set_title(f"first {len(rows)} of {values[0].numel():,}", loc="right", fontsize="small")
    figure.suptitle("Medians, with 50% and 90% intervals" + _shortened(len(panels), len(chosen), "sites"))
    return figure


def pairs(draws: Mapping[str, Tensor], sites: Sequence[str] | str | None) -> Figure:
    """Histograms on the diagonal. Below it, draws with the 50% and 90% ellipses of their covariance."""
    chosen = _select(draws, sites)
    columns = _scalars(chosen, MOST.pair_scalars)
    labels = list(columns)
    values = list(columns.values())
    count = len(columns)
    side = max(4.8, 1.5 * count + 0.8)
    figure, grid = _subplots(count, count, (side, side), sharex="col")
    # A long tail would squeeze the bulk into one corner.
    spans = [quantiles_of(column, (0.001, 0.999)).tolist() for column in values]
    limits = [_with_margins(low, high) for low, high in spans]
    for row, column in itertools.product(range(count), repeat=2):
        axes = grid[row, column]
        if column > row:
            axes.remove()
            continue
        if column == row:
            axes.hist(values[row].numpy(), bins=40, range=spans[row], color=COLOR)
            axes.set_yticks([])
        else:
            _scatter(axes, torch.stack([values[column], values[row]]))
            axes.set_ylim(limits[row])
            axes.locator_params(axis="y", nbins=3)
        axes.set_xlim(limits[column])
        axes.locator_params(axis="x", nbins=3)
        axes.tick_params(labelsize="small", labelleft=column == 0)
        axes.set_xlabel(labels[column] if row == count - 1 else "", **_PLAIN)
        axes.set_ylabel(labels[row] if column == 0 and row > 0 else "", **_PLAIN)
    total = sum(site[0].numel() for site in chosen.values())
    figure.suptitle("Draws, with 50% and 90% ellipses" + _shortened(count, total, "scalars"))
    figure.align_labels()
    return figure


def _with_margins(low: float, high: float) -> tuple[float, float]:
    margin = 0.08 * (high - low) if high > low else 0.5
    return low - margin, high + margin


def _scatter(axes: Any, pair: Tensor) -> None:
    """Two cosines that are a phase apart trace the ellipse whose correlation is the cosine of that phase."""
    axes.plot(*pair[:, : MOST.scatter_points].numpy(), ".", color=COLOR, alpha=0.25, markersize=3, markeredgewidth=0)
    sds = pair.std(1, keepdim=True)
    phase = torch.corrcoef(pair)[0, 1].nan_to_num(0.0).acos()
    angles = torch.linspace(0, 2 * math.pi, 200, dtype=pair.dtype, device=CPU)
    for mass in (0.5, 0.9):
        ring = math.sqrt(-2 * math.log1p(-mass)) * sds * torch.stack([angles.cos(), (angles + phase).cos()])
        axes.plot(*(pair.mean(1, keepdim=True) + ring).numpy(), color=ACCENT, linewidth=1)


def _subplots(rows: int, columns: int, size: tuple[float, float], **options: Any) -> tuple[Figure, Any]:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise missing_extra("Plotting", "matplotlib", "plot") from error
    figure, grid = pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained", **options)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid


def _select(draws: Mapping[str, Tensor], sites: Sequence[str] | str | None) -> dict[str, Tensor]:
    """The sites asked for. A scalar's label, such as "beta[2]", selects that entry alone."""
    chosen = {}
    if isinstance(sites, str):
        sites = [sites]
    for wanted in draws if sites is None else sites:
        values = draws[wanted] if wanted in draws else _entry(draws, wanted)
        if values.numel():
            chosen[wanted] = values
    if not chosen:
        raise InputError(f"sites selects nothing. Choose from {quoted(list(draws), 12)}.")
    return chosen


def _entry(draws: Mapping[str, Tensor], label: str) -> Tensor:
    name = str(label).rpartition("[")[0]
    labels = scalar_labels(name, draws[name].shape[1:]) if name in draws else []
    if label not in labels:
        raise InputError(f"There is no site or entry {label!r}. Choose from {quoted(list(draws), 12)}.")
    return draws[name].flatten(1)[:, labels.index(label)]


def _scalars(draws: Mapping[str, Tensor], most: int) -> dict[str, Tensor]:
    """The first scalars, by label, on the CPU."""
    found = (
        (printable(label), draws[name].reshape(len(draws[name]), -1)[:, index].cpu().double())
        for name, labels in labels_by_site(draws).items()
        for index, label in enumerate(labels)
    )
    return dict(itertools.islice(found, most))


def _shortened(shown: int, total: int, things: str) -> str:
    return f"\n(first {shown} of {total:,} {things}: choose others with sites=)" if shown < total else ""
