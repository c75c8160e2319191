"""What refinement returns: draws, and the evidence for them."""

from __future__ import annotations

from typing import Any, NamedTuple

from torch import Tensor


class Answer(NamedTuple):
    """Tensors and plain data only, since it is saved as it is."""

    method: str
    doubt: str
    """Why it is not reliable, or empty."""
    evidence: dict[str, Any]
    """Any of the attributes of `Refined` that measure it."""
    centre: Tensor | None = None
    offsets: Tensor | None = None
    """The draws are `centre` plus these, of shape (n, d). Without any, the answer is the Gaussian."""
    weights: Tensor | None = None
    statistics: dict[str, Tensor] | None = None
    """The sampler's, of shape (transitions, chains). The draws are in that order."""

    def with_log_evidence(self, estimate: tuple[float, float] | None) -> Answer:
        """With this log evidence and its standard error, if there is one."""
        if estimate is None:
            return self
        return self._replace(evidence=self.evidence | {"log_evidence": estimate[0], "log_evidence_se": estimate[1]})
