"""Which latents keep their posterior in a request, and which are drawn anew.

A latent keeps it, entry by entry, unless it belongs to a single row and the request brings other rows. Where the
request can be read both ways, a warning names the site. docs/answers.md lists the cases.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyro.poutine.messenger import Messenger

from ..basics.errors import InputError, warn
from ..engine.layout import quoted
from ..potentials.pyro.sites import is_data, is_discrete_latent, plates_of
from .fitted import FittedModel
from .probe import Probe
from .repeating import Values
from .request import Request
from .rows import Comparison, Unit
from .scenario import Scenario

Redraw = Mapping[str, bool] | Collection[str] | str | None
"""The latents to draw anew, or for each of some latents whether to."""


@dataclass(frozen=True)
class Plan:
    """What a request runs, and with which of the fit's draws."""

    scenario: Scenario
    """The model on the request's arguments, with nothing summed out. Its probe shows the entries to be drawn."""
    kept: Values
    """The draws of the latents that keep their posterior."""
    unfitted: Values
    """The masks of `FittedModel.unfitted`, for the kept latents."""
    misfits: Collection[str] = ()
    """The sites whose data was dropped, because it had the wrong shape."""
    is_the_fit: bool = False
    """Whether the request only repeats the fit's arguments and data."""


class _Choice(NamedTuple):
    is_redrawn: bool
    ambiguity: str = ""
    """Why the other choice could be meant, if it could."""


_KEPT = _Choice(is_redrawn=False)
_REDRAWN = _Choice(is_redrawn=True)

# The reasons why a request can be read both ways, as a warning gives them.
_SAME_COUNT = "the call has as many rows as the fit, but with other values"
_NOTHING_TO_TELL = "the call has another number of rows, and nothing to tell whether they begin with the fit's"
_OTHER_ENTRIES = "the call gives their entries other inputs or data than they had in the fit"
_CHANGED = "the data of the fit has changed since, so its rows cannot be compared with the call's"


def make_plan(
    fit: FittedModel, args: Any, kwargs: Any, handlers: tuple[Messenger, ...], redraw: Redraw, is_scoring: bool
) -> Plan:
    """Plan a prediction, or if `is_scoring` a log likelihood. `handlers` are those around the caller."""
    discrete = [name for name, site in fit.potential.sites.items() if is_discrete_latent(site)]
    latents = [*fit.continuous, *discrete]
    overruled = _checked(redraw, latents)
    at = {name: value for name, value in fit.first_draw().items() if not overruled.get(name)}
    request = Request.build(fit.density.program, args, kwargs, handlers, latents, at)

    comparison = _compare(fit, request, at, latents)
    choices = _by_plates(fit, latents) if comparison is None else _by_rows(comparison, is_scoring)
    choices |= {name: _Choice(is_redrawn) for name, is_redrawn in overruled.items()}
    redrawn = {name for name, choice in choices.items() if choice.is_redrawn}
    redrawn |= _descendants(redrawn, request, at, latents, overruled)

    kept = {name: value for name, value in fit.continuous.items() if name not in redrawn}
    if not redrawn.issuperset(discrete):
        kept |= {name: value for name, value in fit.discrete.items() if name not in redrawn}
    unfitted = {name: mask for name, mask in fit.unfitted.items() if name in kept}
    first_kept = {name: value[0] for name, value in kept.items()}
    probe = Probe(request.program, fit.as_input(first_kept), unfitted)
    in_use = {name for name, site in probe.sites.items() if not site["is_observed"]}
    _warn_of_ambiguity({name: choice for name, choice in choices.items() if name in in_use}, redrawn)
    may_be_the_fit = is_scoring and not overruled and not handlers
    is_the_fit = may_be_the_fit and comparison is not None and comparison.is_the_fit()
    return Plan(Scenario(request.program, probe), kept, unfitted, sorted(request.misfits), is_the_fit)


def _checked(redraw: Redraw, latents: list[str]) -> dict[str, bool]:
    """The user's `redraw`, as a choice for each latent that it names."""
    if redraw is None:
        return {}
    names = [redraw] if isinstance(redraw, str) else redraw
    if not isinstance(names, Collection):
        raise InputError(f"redraw must be a list of site names, or a dict of True or False, but got {redraw!r:.80}.")
    choices = dict(names) if isinstance(names, Mapping) else dict.fromkeys(names, True)
    if unknown := [name for name in choices if name not in latents]:
        raise InputError(f"redraw names {quoted(unknown)}, but the latents of the fit are {quoted(latents, 12)}.")
    if wrong := [name for name, choice in choices.items() if not isinstance(choice, bool)]:
        raise InputError(f"redraw must give True or False for {quoted(wrong)}, but got {choices[wrong[0]]!r:.80}.")
    return choices


def _compare(fit: FittedModel, request: Request, at: Values, latents: list[str]) -> Comparison | None:
    """The fit and the request, probed at the same latents. None if the fit's data have changed since."""
    try:
        own = fit.scenario.probe
    except InputError:
        return None
    discrete = {name: own.sites[name]["value"].detach() for name in own.drawn if not fit.is_subsampled(name)}
    return Comparison(own, Probe(request.undisturbed, at | discrete), [name for name in latents if name in own.sites])


def _by_rows(comparison: Comparison, is_scoring: bool) -> dict[str, _Choice]:
    choices: dict[str, _Choice] = {}
    for name, unit in comparison.units.items():
        if name not in choices and name in comparison.request.sites:
            choose = _choose_for_discrete if unit.is_discrete else _choose_for_continuous
            choices |= dict.fromkeys(unit.names, _REDRAWN if unit.is_unread else choose(unit, is_scoring))
    return choices


def _choose_for_continuous(unit: Unit, is_scoring: bool) -> _Choice:
    if unit.comparison.fit.program.whole_plates:  # The model names its rows itself, with subsample=.
        return _KEPT
    rows_differ = unit.inputs_differ or unit.data_differ
    if not (rows_differ or unit.prior_differs):
        return _KEPT
    if unit.belongs_to_rows:
        return _REDRAWN if unit.is_resized or unit.prior_differs else _Choice(is_redrawn=True, ambiguity=_SAME_COUNT)
    if unit.prior_differs:  # As when groups come with other predictors of their own.
        return _Choice(is_redrawn=not unit.follows_rows, ambiguity=_OTHER_ENTRIES)
    if unit.follows_rows:  # As the steps of a series do.
        return _Choice(is_redrawn=False, ambiguity=_OTHER_ENTRIES)
    if unit.data_differ and unit.is_resized:  # As when other people come with their answers.
        return _Choice(is_redrawn=not is_scoring, ambiguity=_OTHER_ENTRIES)
    return _KEPT


def _choose_for_discrete(unit: Unit, is_scoring: bool) -> _Choice:
    if is_scoring and unit.belongs_to_rows:  # A row is scored with its own class summed out.
        return _REDRAWN
    if unit.data_differ:
        if unit.follows_rows or unit.is_resized:
            return _REDRAWN
        return _KEPT if is_scoring else _Choice(is_redrawn=True, ambiguity=_SAME_COUNT)
    if unit.belongs_to_rows and unit.is_resized and not unit.comparison.has_arrays:
        return _Choice(is_redrawn=True, ambiguity=_NOTHING_TO_TELL)
    return _choose_for_continuous(unit, is_scoring)


def _by_plates(fit: FittedModel, latents: list[str]) -> dict[str, _Choice]:
    """Without the fit's data, a latent counts as a row's own if it has the plates of an observed site."""
    sites = fit.potential.sites
    rows = {plates_of(site) for site in sites.values() if is_data(site)} - {frozenset()}
    return {name: _Choice(is_redrawn=True, ambiguity=_CHANGED) for name in latents if plates_of(sites[name]) in rows}


def _descendants(
    redrawn: set[str], request: Request, at: Values, latents: list[str], overruled: Mapping[str, bool]
) -> set[str]:
    """The latents whose prior reads a site that is set or drawn anew. They have no posterior under its new value."""
    probe = Probe(request.program, {name: value for name, value in at.items() if name not in redrawn})
    given = {name for name in latents if name in probe.sites and is_data(probe.sites[name])}
    changed = {*redrawn, *request.imposed, *given}
    found = set()
    for name, parents in probe.dependence.tensor_parents.items():  # Parents come before their children.
        if name in latents and name not in overruled and parents & changed:
            found.add(name)
            changed.add(name)
    return found


def _warn_of_ambiguity(choices: Mapping[str, _Choice], redrawn: set[str]) -> None:
    groups: dict[_Choice, list[str]] = {}
    for name, choice in choices.items():
        if choice.ambiguity:
            groups.setdefault(_Choice(name in redrawn, choice.ambiguity), []).append(name)
    for (is_redrawn, reason), names in groups.items():
        done = "are drawn anew, as for new rows" if is_redrawn else "keep their posterior, entry by entry"
        warn(
            f"The latents {quoted(names)} {done}. That may not be what you mean, because {reason}. "
            f"Pass redraw={{{names[0]!r}: True}} if they are new, or False if they are those of the fit."
        )
