"""The progress bar of a refinement: what it is doing, and for chains the effective draws so far."""

from __future__ import annotations

from tqdm.auto import tqdm

_STAGE_FORMAT = "{desc} [{elapsed}]"
_DRAWS_FORMAT = "{desc}: {bar} {n:,.0f} of {total:,.0f} effective draws [{elapsed}]"


class Progress:
    """Close it when the work ends."""

    def __init__(self, shown: bool) -> None:
        self._bar = tqdm(desc="Refining", bar_format=_STAGE_FORMAT, miniters=0) if shown else None

    def stage(self, name: str, wanted_draws: float | None = None) -> None:
        """Begin a stage, which may count towards a number of effective draws."""
        if self._bar is not None:
            self._bar.n = 0
            self._bar.total = wanted_draws
            self._bar.bar_format = _STAGE_FORMAT if wanted_draws is None else _DRAWS_FORMAT
            self._bar.set_description_str(f"Refining: {name}")

    def draws(self, effective: float) -> None:
        """Show how far the chains are."""
        if self._bar is not None and self._bar.total:
            self._bar.n = min(effective, self._bar.total)
            self._bar.update(0)

    def close(self) -> None:
        """Leave the last state on the screen."""
        if self._bar is not None:
            self._bar.close()
