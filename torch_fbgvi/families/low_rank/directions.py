"""Finding the directions of the low-rank part, from gradients alone.

The Hessian H, averaged over a few draws, is multiplied with more random probes X than its low-rank part has
directions. For the true sparse part S, the rows of X (H - S) are then dependent, and they span the directions. So S is
estimated as the matrix that makes them most nearly dependent, which is factor analysis with the coordinates as its
samples. No step of that depends on the units of a coordinate, or on the scale of its prior.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...basics.tensors import make_generator
from ..base import Factor, Key, Probe
from ..normal_draws import BLOCK_NUMBERS, normal
from ..sparse.triangle import Triangle
from .algebra import TwoParts, orthonormalize
from .spectrum import sparse_part


@dataclass(frozen=True)
class _Separation:
    """How the sparse part is told from the low-rank one."""

    spare_probes: int = 12
    """The probes beyond the rank and the unknowns of the regression. They keep that regression well conditioned."""
    max_rounds: int = 16
    """The most rounds of least squares. Each multiplies the error of S by about the number of probes over d."""
    settled: float = 0.01
    """The rounds end when one changes S by less than this share of the negligible curvature."""
    stuck: float = 0.5
    """They also end at a negligible change that is over this share of the last, as when the rank is too small."""
    least_scale: float = 1e-3
    """Each coordinate's residual is scaled as if it were at least this share of its product. Otherwise that of a
    coordinate outside the low-rank part, which is rounding alone, would be magnified."""


@dataclass(frozen=True)
class _Test:
    """How a subspace is compared with the Hessian."""

    probes: int = 12
    """The probes beyond the unknowns of the regression. They measure a missing direction to about a fifth."""
    weight_within: float = 1e-6
    """The weight of the subspace in the probes. It keeps the regression defined in a coordinate that lies there."""
    clear_pass: float = 0.25
    """If all that is left out adds up to less than this share of the negligible curvature, the test has passed, and
    saves the gradients that would find the largest part."""


SEPARATION = _Separation()
TEST = _Test()


class NotFiniteError(Exception):
    """The gradient is not finite at the draws."""


class Surroundings(NamedTuple):
    """The model near one Gaussian."""

    probe: Probe
    mean: Tensor
    factor: Factor
    epsilon: float
    """The relative rounding error of the model's gradients."""
    keys: tuple[Key, ...]

    def hessian(self, num_draws: int, name: str, spread: float = 1.0) -> Hessian:
        """Its average over draws whose sds are those of the Gaussian times `spread`. Equal names give equal draws."""
        generator = make_generator(self.mean.device, *self.keys, name)
        white = normal(-(-num_draws // 2), len(self.mean), generator, self.mean.dtype)
        offsets = spread * self.factor.color(white)
        draws = self.mean + torch.cat([offsets, -offsets])[:num_draws]
        return Hessian(self.probe, draws, self.epsilon ** (1 / 3), generator)


class Hessian:
    """The average of ∇²V over some `draws`, by finite differences of length `step`.

    Attributes:
        generator: For the probes that it is multiplied with.
    """

    def __init__(self, probe: Probe, draws: Tensor, step: float, generator: torch.Generator) -> None:
        self._probe = probe
        self._draws = draws
        self._step = step
        self._gradients = probe.gradients(draws)
        self.generator = generator

    def __call__(self, rows: Tensor) -> Tensor:
        """The products with `rows`, which are about one sd long in each coordinate."""
        draws = self._draws
        dim = rows.shape[1]
        products = torch.zeros_like(rows)
        rows_at_once = max(1, BLOCK_NUMBERS // dim)
        for part, total in zip(rows.split(rows_at_once), products.split(rows_at_once), strict=True):
            for some in draws.split(max(1, rows_at_once // len(part))):
                points = torch.add(some[:, None], part, alpha=self._step)
                total += self._probe.gradients(points.flatten(0, 1)).view(points.shape).sum(0)
        products.sub_(self._gradients.sum(0)).div_(self._step * len(draws))
        if not products.sum().isfinite():
            raise NotFiniteError
        return products


class Directions(NamedTuple):
    """The principal axes of H - S, the most important first."""

    rows: Tensor
    """Of shape (n, d), in the coordinates of the model's gradient."""
    importance: Tensor
    """The change of curvature along each, as a multiple of that of S."""
    sparse: Triangle
    """The factor of S by which they were measured."""


class Sketch:
    """Random probes and their products with one Hessian. More can be added."""

    def __init__(self, hessian: Hessian, factor: TwoParts) -> None:
        self._hessian = hessian
        self._factor = factor
        self._probes = self._products = factor.sparse.tensor.new_zeros(0, factor.dim)
        self._entries: Tensor | None = None
        """Those of S, once it has been estimated. Until then the factor's own sparse precision stands in."""

    def directions(self, rank: int, negligible: float, trust_factor: bool) -> Directions:
        """Enough directions to hold a low-rank part of that `rank`.

        They are measured against the sparse part of the factor if that can be trusted, and otherwise of the Hessian.
        """
        factor = self._factor
        num_probes = rank + factor.family.pattern.regression.unknowns + SEPARATION.spare_probes
        self._grow_to(min(factor.dim, num_probes))
        residuals = self._separated(rank, negligible)
        sparse: Triangle = factor.sparse
        if self._entries is not None and not trust_factor:
            sparse = sparse.like(sparse_part(factor, self._entries, flattest=0.0).entries)
        return self._principal(residuals, sparse)

    def _grow_to(self, count: int) -> None:
        factor = self._factor
        if count > len(self._probes):
            white = normal(count - len(self._probes), factor.dim, self._hessian.generator, self._probes.dtype)
            if not len(self._probes) and factor.family.rank:
                # Probes along the directions so far make this a step of subspace iteration, which improves on them.
                known = factor.axes[-factor.family.rank :][:count]
                white[: len(known)] += math.sqrt(factor.dim) * known
            probes = factor.sparse.color(white.index_fill_(1, factor.family.global_coordinates, 0.0))
            self._probes = torch.cat([self._probes, probes])
            self._products = torch.cat([self._products, self._hessian(probes)])

    def _times_sparse(self, rows: Tensor) -> Tensor:
        """`rows` S."""
        sparse = self._factor.sparse
        return sparse.push(sparse.whiten(rows)) if self._entries is None else sparse.multiply(self._entries, rows)

    def _residuals(self) -> Tensor:
        """X (H - S), with zeros in the global coordinates."""
        residuals = self._products - self._times_sparse(self._probes)
        return residuals.index_fill_(1, self._factor.family.global_coordinates, 0.0)

    def _separated(self, rank: int, negligible: float) -> Tensor:
        """X (H - S), for the S that brings it nearest to that `rank`, by alternating least squares."""
        probes, products, factor = self._probes, self._products, self._factor
        residuals = self._residuals()
        if 2 * len(probes) > factor.dim:  # So many probes are made dependent by almost any S.
            return residuals
        floors = SEPARATION.least_scale * products.norm(dim=0) + torch.finfo(products.dtype).tiny ** 0.5
        change = math.inf
        for _ in range(SEPARATION.max_rounds):
            scaled = residuals / (residuals.norm(dim=0) + floors)
            # The combinations of probes that the low-rank part answers least. Along them H acts as S does.
            blind = torch.linalg.eigh(scaled @ scaled.mT)[1][:, : len(probes) - rank].mT
            self._entries = factor.sparse.regress(blind @ probes, blind @ products)
            before = residuals
            residuals = self._residuals()
            changes = (before - residuals).norm(dim=0) / (products - residuals).norm(dim=0).clamp(min=floors)
            last_change = change
            change = float(changes.square().mean().sqrt())
            has_settled = change < SEPARATION.settled * negligible
            is_stuck = SEPARATION.stuck * last_change < change < negligible
            if has_settled or is_stuck:
                break
        return residuals

    def _principal(self, residuals: Tensor, sparse: Triangle) -> Directions:
        """Rayleigh-Ritz on the span of `residuals`, in the coordinates that whiten `sparse`."""
        held = self._factor.family.global_coordinates
        most_directions = self._factor.dim - len(held)
        pulled = sparse.pull(residuals[:most_directions]).index_fill_(1, held, 0.0)
        axes = orthonormalize(pulled).axes.index_fill_(1, held, 0.0)
        offsets = sparse.color(axes)
        excess = sparse.pull(self._hessian(offsets) - self._times_sparse(offsets))
        within = excess @ axes.mT
        values, eigenvectors = torch.linalg.eigh((within + within.mT) / 2)
        importance, order = values.abs().sort(descending=True)
        principal_axes = eigenvectors.mT[order] @ axes
        rows = sparse.push(principal_axes).index_fill_(1, held, 0.0)
        return Directions(rows, importance, sparse)


class _GivenGlobals:
    """A factor with its global coordinates held still. Their couplings are all in the pattern, and need no test."""

    def __init__(self, factor: TwoParts) -> None:
        self._factor = factor
        self._held = factor.family.global_coordinates
        self._stretch = orthonormalize(factor.stretch).triangle
        self._stretch[:, : len(self._held)] = 0.0

    def color(self, white: Tensor) -> Tensor:
        stretched = self._factor.within(white, self._stretch.mT)
        return self._factor.sparse.color(stretched.index_fill_(1, self._held, 0.0))

    def pull(self, gradients: Tensor) -> Tensor:
        pulled = self._factor.sparse.pull(gradients).index_fill_(1, self._held, 0.0)
        return self._factor.within(pulled, self._stretch)


def left_out(factor: TwoParts, hessian: Hessian, again: Hessian, negligible: float) -> float:
    """The largest curvature that neither the pattern nor the directions of `factor` can hold, as a multiple of its own.

    Along probes outside the subspace the Hessian must act as a sparse matrix does. What is left points along the
    missing directions. Those are then measured on `again`, so that chance in the draws of `hessian` does not count.
    """
    sparse = factor.sparse
    given = _GivenGlobals(factor)
    count = factor.family.pattern.regression.unknowns + TEST.probes
    white = normal(count, factor.dim, hessian.generator, sparse.tensor.dtype)
    outside = factor.outside(white)
    probes = given.color(outside)
    within = TEST.weight_within * given.color(white - outside)

    def sparse_fit(products: Tensor) -> Tensor:
        """The entries of the sparse matrix that comes nearest to giving these products with the probes."""
        return sparse.regress(probes + within, products + sparse.push(sparse.whiten(within)))

    def unexplained(products: Tensor, entries: Tensor, rows: Tensor) -> Tensor:
        """What those `entries` leave of the Hessian's `products` with `rows`, whitened."""
        residuals = products - sparse.multiply(entries, rows)
        # The probes do not move along an own axis, so its neighbours cannot show their entries with it.
        return given.pull(residuals.index_fill_(1, factor.family.own_axes_with_neighbours, 0.0))

    products = hessian(probes)
    entries = sparse_fit(products)
    residuals = unexplained(products, entries, probes)
    in_all = math.sqrt(float(residuals.square().sum()) / TEST.probes)
    if in_all < TEST.clear_pass * negligible:
        return in_all

    # Two steps of power iteration give the left and right singular vectors of what is missing.
    suspects = given.color(_leading_axes(residuals))
    responses = factor.outside(unexplained(hessian(suspects), entries, suspects))
    partners = _leading_axes(responses)
    if again is not hessian:
        responses = factor.outside(unexplained(again(suspects), sparse_fit(again(probes)), suspects))
    return min(in_all, float(torch.linalg.matrix_norm(responses @ partners.mT, 2)))


def _leading_axes(rows: Tensor) -> Tensor:
    """Orthonormal rows that span the larger principal components of `rows`."""
    count = min(TEST.probes, rows.shape[1])
    _, combinations = torch.linalg.eigh(rows @ rows.mT)
    return orthonormalize(combinations.mT[-count:] @ rows).axes
