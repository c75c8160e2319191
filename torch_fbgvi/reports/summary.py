"""A table of the mean, sd and quantiles of each scalar."""

from __future__ import annotations

import html
import itertools
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..basics.errors import InputError, missing_extra
from ..basics.tensors import working_dtype

# A printed table is shortened beyond this many rows, to about a screenful.
MAX_ROWS = 40
# In a shortened table, a long site keeps this many rows at its start, and as many at its end.
KEPT_ROWS = 3


@dataclass(frozen=True)
class DrawCount:
    """How many draws stand behind a report."""

    usual: int
    """The number for a model of ordinary size."""
    fewest: int
    """The number that a model gets however large it is."""
    most_numbers: int = 2**25
    """Between the two, the draws together hold this many numbers, which is 256 MB in float64."""

    def count(self, dim: int) -> int:
        """The number of draws for `dim` coordinates."""
        return max(self.fewest, min(self.usual, self.most_numbers // dim))


class Summary(Mapping[str, dict[str, float]]):
    """A row for each scalar. Print it, look up ``summary["beta[0]"]["mean"]``, or call `to_pandas`.

    Attributes:
        columns: "mean", "sd", and a name such as "5%" for each quantile.
        note: A caution that is printed under the table, or empty.
    """

    def __init__(self, sites: Mapping[str, Sequence[str]], columns: list[str], table: Tensor, note: str) -> None:
        self.columns = columns
        self.note = note
        self._sizes = [len(labels) for labels in sites.values()]
        self._table = table
        self._labels = list(itertools.chain.from_iterable(sites.values()))
        self._rows = {label: row for row, label in enumerate(self._labels)}

    def __getitem__(self, label: str) -> dict[str, float]:
        return dict(zip(self.columns, self._table[self._rows[label]].tolist(), strict=True))

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def to_pandas(self) -> Any:
        """Every row, as a ``pandas.DataFrame``. Needs the pandas extra."""
        try:
            import pandas
        except ImportError as error:
            raise missing_extra("to_pandas", "pandas", "pandas") from error
        return pandas.DataFrame(self._table.numpy(), index=self._labels, columns=self.columns)

    def __repr__(self) -> str:
        rows, notes = self._cells()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows]
        return "\n".join(lines + notes)

    def _repr_html_(self) -> str:
        (head, *body), notes = self._cells()

        def line(row: list[str], tag: str) -> str:
            label, *cells = map(html.escape, row)
            numbers = "".join(f'<{tag} style="text-align: right">{cell}</{tag}>' for cell in cells)
            return f'<tr><th style="text-align: left">{label}</th>{numbers}</tr>'

        table = f"<thead>{line(head, 'th')}</thead><tbody>{''.join(line(row, 'td') for row in body)}</tbody>"
        paragraphs = "".join(f"<p>{html.escape(note)}</p>" for note in notes)
        # The classes keep a notebook from reading a $ in a name as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore"><table>{table}</table>{paragraphs}</div>'

    def _cells(self) -> tuple[list[list[str]], list[str]]:
        """The header and the rows to print, and the notes under them."""
        shown = self._shown_rows()
        cells = [["", *self.columns]]
        for row in shown:
            if row is None:
                cells.append(["...", *[""] * len(self.columns)])
            else:
                cells.append([printable(self._labels[row]), *_format(self._table[row].tolist())])
        notes = []
        if num_gaps := shown.count(None):
            notes.append(f"Showing {len(shown) - num_gaps} of {len(self._labels):,} rows. to_pandas() has them all.")
        if self.note:
            notes.append(self.note)
        return cells, notes

    def _shown_rows(self) -> list[int | None]:
        """The numbers of the rows to print, with None for a gap. Long sites are shortened first, and then the whole."""
        is_too_long = len(self._labels) > MAX_ROWS
        shown: list[int | None] = []
        for size, end in zip(self._sizes, itertools.accumulate(self._sizes), strict=True):
            rows = range(end - size, end)
            if is_too_long and size > 2 * KEPT_ROWS + 1:
                shown += [*rows[:KEPT_ROWS], None, *rows[-KEPT_ROWS:]]
            else:
                shown += rows
        if len(shown) > MAX_ROWS:
            return [*shown[: MAX_ROWS // 2], None, *shown[-MAX_ROWS // 2 :]]
        return shown


def summarize(draws: Mapping[str, Tensor], quantiles: Sequence[float], note: str = "") -> Summary:
    """The table for draws of shape (n, *site shape)."""
    levels = check_levels(quantiles)
    blocks = []
    for values in draws.values():
        columns = values.reshape(len(values), -1).to(working_dtype(values.device))
        statistics = torch.cat([columns.mean(0)[None], columns.std(0)[None], quantiles_of(columns, levels)])
        blocks.append(statistics.mT.cpu())
    headings = ["mean", "sd", *(f"{100 * level:g}%" for level in levels)]
    return Summary(labels_by_site(draws), headings, torch.cat(blocks), note)


def check_levels(quantiles: Any) -> list[float]:
    """One probability or several, as a list."""
    levels = quantiles.tolist() if hasattr(quantiles, "tolist") else quantiles
    levels = list(levels) if isinstance(levels, Sequence) else [levels]
    if not all(isinstance(level, numbers.Real) and 0 < float(level) < 1 for level in levels):
        raise InputError(f"Quantiles must lie strictly between 0 and 1, but got {quantiles!r:.80}.")
    return [float(level) for level in levels]


def quantiles_of(draws: Tensor, levels: Sequence[float]) -> Tensor:
    """Quantiles along the first dimension. ``torch.quantile`` refuses large inputs."""
    ordered = draws.sort(0).values
    positions = [level * (len(draws) - 1) for level in levels]
    found = [ordered[math.floor(at)].lerp(ordered[math.ceil(at)], at % 1) for at in positions]
    return torch.stack(found) if found else ordered[:0]


def labels_by_site(draws: Mapping[str, Tensor]) -> dict[str, list[str]]:
    """A label for each scalar, no two alike. A site "b[0]" beside a vector "b" has its name in quotes."""
    labels: dict[str, list[str]] = {}
    taken: set[str] = set()
    for name in sorted(draws, key=len):
        shown = name
        while not taken.isdisjoint(own := scalar_labels(shown, draws[name].shape[1:])):
            shown = repr(shown)
        labels[name] = own
        taken.update(own)
    return {name: labels[name] for name in draws}


def scalar_labels(name: str, shape: Sequence[int]) -> list[str]:
    """A label for each entry of a site, with zero-based indices."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in itertools.product(*map(range, shape))]


def printable(text: str) -> str:
    """`text` with control characters spelt out, so that a name cannot break a line or steer a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def _format(row: list[float]) -> list[str]:
    """Every number in a row, to the third significant digit of its sd."""
    sd = row[1]
    if not 0 < sd < math.inf:
        return [f"{value:.4g}" for value in row]
    last_place = math.floor(math.log10(sd)) - 2  # The power of ten of the last digit that is shown.
    if -7 <= last_place <= 4:
        return [f"{value:.{max(0, -last_place)}f}" for value in row]

    def scientific(value: float) -> str:
        first_place = math.floor(math.log10(max(abs(value), sd)))
        return f"{value:.{min(15, first_place - last_place)}e}"

    return list(map(scientific, row))
