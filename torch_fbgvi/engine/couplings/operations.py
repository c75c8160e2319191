"""torch's basic operations, by the way in which the entries of their results depend on those of their arguments."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .tape import Entry, View

# fmt: off
# Each entry of the result is a linear function of the same entry of the arguments.
COPIES = {"clone", "_to_copy", "lift_fresh_copy", "neg", "add", "sub", "rsub"}
# These work entry by entry, although torch does not tag them as pointwise.
ENTRYWISE = {"_to_copy", "binary_cross_entropy", "binary_cross_entropy_with_logits", "log_sigmoid_forward", "softplus",
             "mse_loss", "huber_loss", "smooth_l1_loss", "floor_divide", "gelu", "elu", "leaky_relu", "hardtanh"}
# These put entries in other places, and compute nothing.
MOVES = {"cat", "stack", "copy", "fill", "zero", "index", "index_select", "gather", "take", "flip", "roll", "repeat",
         "tril", "triu", "diag_embed", "masked_select", "masked_fill", "masked_scatter", "where", "embedding",
         "index_put", "index_copy", "index_fill", "scatter", "select_scatter", "slice_scatter", "diagonal_scatter",
         "constant_pad_nd", "reflection_pad1d", "reflection_pad2d", "replication_pad1d", "replication_pad2d",
         "diagonal_copy", "block_diag", "im2col"}
# These add entries up at given indices.
ADDS_AT = {"index_add", "scatter_add", "index_put", "scatter_reduce"}
# These add entries up along some dimensions.
SUMS = {"sum", "mean", "nansum", "cumsum"}
# These are not linear, and combine entries only along some dimensions.
ALONG = {"logsumexp", "amax", "amin", "max", "min", "argmax", "argmin", "prod", "var", "std", "var_mean", "std_mean",
         "norm", "linalg_vector_norm", "median", "_softmax", "_log_softmax", "cumprod", "logcumsumexp", "sort",
         "topk"}
# Those of `ALONG` that are a function of sums, over terms that each depend on one entry.
OF_SUMS = {"logsumexp", "prod", "var", "std", "var_mean", "std_mean", "norm", "linalg_vector_norm", "_softmax",
           "_log_softmax", "cumprod", "logcumsumexp"}
# Those that divide each entry by such a sum.
NORMALISING = {"_softmax", "_log_softmax"}
# Those that give a partial result for each entry, and so stand for as many sums.
RUNNING = {"cumsum", "cumprod", "logcumsumexp"}
# These combine the entries of each matrix of a batch.
MATRICES = {"linalg_cholesky_ex", "linalg_inv_ex", "_linalg_slogdet", "_linalg_det", "_linalg_eigh",
            "cholesky_inverse", "linalg_matrix_exp"}
# These solve a linear system. Each has the names of its matrix and of its right-hand sides.
SOLVES = {"linalg_solve_triangular": ("self", "B"), "cholesky_solve": ("input2", "self"),
          "_linalg_solve_ex": ("A", "B")}
# These multiply two matrices or vectors, and may add a third.
PRODUCTS = {"mm", "bmm", "mv", "dot", "addmm", "addmv", "baddbmm", "_sparse_addmm"}
# fmt: on
# The moves that take no indices or masks, so that any tensor among their arguments holds entries to move.
WITHOUT_INDICES = {"cat", "stack", "copy"}


def is_linear(entry: Entry) -> bool:
    """Whether the operation is linear in all that depends on the point, and so couples nothing."""
    name = entry.name
    arguments = entry.arguments
    if name in MOVES or name in ADDS_AT:
        return has_fixed_indices(entry) and arguments.get("reduce") in (None, "sum", "add", "mean")
    if name == "div":
        return not isinstance(arguments["other"], View) and not arguments.get("rounding_mode")
    if name in PRODUCTS:
        return not all(isinstance(factor, View) for factor in factors(entry))
    if name in ("mul", "convolution"):
        return len(entry.inputs) == 1
    return name in COPIES or name in SUMS


def is_entrywise(entry: Entry) -> bool:
    """Whether each entry of the result depends only on the same entry of each argument, after broadcasting."""
    if entry.arguments.get("reduction", 0) != 0:  # A loss that is summed or averaged.
        return False
    is_pointwise = torch.Tag.pointwise in entry.function.tags
    return is_pointwise or entry.name in ENTRYWISE or entry.name in ("where", "masked_fill")


def has_fixed_indices(entry: Entry) -> bool:
    """Whether no index or mask of the operation depends on the point."""
    return entry.name in WITHOUT_INDICES or all(view.tensor.is_floating_point() for view in entry.inputs)


def factors(entry: Entry) -> list[Any]:
    """The two factors of one of the `PRODUCTS`."""
    return [argument for argument in entry.arguments.values() if isinstance(argument, (View, Tensor))][-2:]
