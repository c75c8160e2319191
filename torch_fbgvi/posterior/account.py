"""A refined answer in words: its verdict, its method, the figures behind the verdict, and any remedy."""

from __future__ import annotations

import textwrap

from ..refining.answer import Answer
from ..reports.diagnosis import LINE_WIDTH, RELABELLED

_METHODS = {
    "Gaussian": "This is the Gaussian of the fit, unchanged.",
    "importance sampling": "The draws come from a Gaussian with heavier tails, weighted to the true density.",
    "conditional Gaussian and importance sampling": (
        "The draws come from a Gaussian that follows the model's spreads, weighted to the true density."
    ),
    "HMC": "The draws come from short HMC chains, started from the Gaussian and whitened by it.",
    "conditional Gaussian and HMC": (
        "The draws come from short HMC chains, whitened by a Gaussian that follows the model's spreads."
    ),
    "mixture": "There are several modes. Each has a Gaussian of its own, corrected and weighted by its mass.",
}
# Only a file from an earlier release has such a method.
_CENTRED = "The hierarchical sites were first partly non-centred, and the Gaussian was fitted again."


def describe(answer: Answer, status: str, verdict: str) -> str:
    """What ``print`` shows of a `Refined`."""
    paragraph = " ".join([verdict, *_method_sentences(answer)])
    table = [f"  {label:<22}{text}" for label, text in _figures(answer).items()]
    return "\n".join([*textwrap.wrap(paragraph, LINE_WIDTH), *table, *_remedy(status)])


def _method_sentences(answer: Answer) -> list[str]:
    method = answer.method.removeprefix("partial centring and ")
    sentences = [_CENTRED] if method != answer.method else []
    sentences.append(_METHODS[method])
    if answer.evidence.get("relabelled"):
        sentences.append(RELABELLED)
    return sentences


def _figures(answer: Answer) -> dict[str, str]:
    """The rows of the table, by label. A figure that does not apply to the method has no row."""
    evidence = answer.evidence
    rows = {"Method": answer.method}
    if evidence.get("witness"):
        rows["Checked by"] = evidence["witness"]
        rows["Largest error"] = f"{evidence['error']:.2f} sd, noise included"
    for key, label, form in (
        ("effective_sample_size", "Effective draws", "{:,.0f}, for the worst coordinate"),
        ("k_hat", "Pareto k-hat", "{:.2f}"),
        ("num_chains", "Chains", "{}"),
        ("r_hat", "Nested R-hat", "{:.3f}"),
        ("num_divergences", "Divergences", "{:,}"),
    ):
        if evidence.get(key) is not None:
            rows[label] = form.format(evidence[key])
    if evidence.get("mode_weights"):
        rows["Weights of the modes"] = ", ".join(f"{weight:.3f}" for weight in evidence["mode_weights"])
    if evidence.get("log_evidence") is not None:
        rows["Log evidence"] = f"{evidence['log_evidence']:.3f} ± {evidence['log_evidence_se']:.3f}"
    return rows


def _remedy(status: str) -> list[str]:
    if status == "converged":
        return []
    if status == "unreliable":
        return ["Remedy: Reparameterise the model, or give it firmer priors."]
    return ["Remedy: Run it again, and let it finish."]
