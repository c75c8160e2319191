"""torch's global generators, while the user's code runs.

They belong to the whole process. Seeding or restoring them makes another thread draw the same numbers twice, so they
are left alone unless the code draws from them. Code that does borrows them, and gives them back as they were.
"""

from __future__ import annotations

import functools
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Any

import torch
from torch import Generator, Tensor

from .watching import Watcher


def global_generators() -> tuple[Generator, ...]:
    """The generators that a model draws from: that of the CPU, and that of every CUDA device in use."""
    return torch.default_generator, *torch.cuda.default_generators


def _states() -> list[tuple[Generator, Tensor]]:
    return [(generator, generator.get_state()) for generator in global_generators()]


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """For code that may draw. Without a seed its numbers are new ones, and so are those of any other thread."""
    states = _states()
    try:
        for generator, _ in states:
            generator.manual_seed(secrets.randbits(63) if seed is None else seed % 2**63)
        yield
    finally:
        for generator, state in states:
            generator.set_state(state)


@contextmanager
def unused() -> Iterator[None]:
    """For code that draws nothing. It may still set a seed, as ``poutine.seed`` does, and that is undone."""
    states = _states()
    try:
        yield
    finally:
        for generator, state in states:
            if not torch.equal(generator.get_state(), state) and _was_just_seeded(generator):
                generator.set_state(state)


def _was_just_seeded(generator: Generator) -> bool:
    fresh = Generator(generator.device).manual_seed(generator.initial_seed())
    return torch.equal(generator.get_state(), fresh.get_state())


class DrawWatcher(Watcher):
    """While it is on, the first random operation of its own thread seeds the global generators. It slows each one."""

    supports_higher_order_operators = True

    def __init__(self, seed: int) -> None:
        super().__init__()
        self.has_drawn = False
        self.states = _states()
        self._seed = seed

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if not self.has_drawn and _is_random(function) and self._is_global(kwargs.get("generator")):
            self.has_drawn = True
            for generator, state in self.states:
                # A generator that has changed may hold a seed that the code has set for itself.
                if torch.equal(generator.get_state(), state):
                    generator.manual_seed(self._seed)
        return function(*args, **kwargs)

    def _is_global(self, generator: Any) -> bool:
        return generator is None or any(generator._cdata == each._cdata for each, _ in self.states)  # type: ignore[attr-defined]


@functools.cache
def _is_random(function: Any) -> bool:
    return torch.Tag.nondeterministic_seeded in getattr(function, "tags", ())


@contextmanager
def seeded_on_demand(seed: int) -> Iterator[DrawWatcher]:
    """For code of which it is not known whether it draws. Turn the watcher on for one run of it at least."""
    watcher = DrawWatcher(seed)
    try:
        with unused():
            yield watcher
    except Exception as error:
        _cut_off_watcher(error.__traceback__)
        raise
    finally:
        for generator, state in watcher.states if watcher.has_drawn else ():
            generator.set_state(state)


def _cut_off_watcher(traceback: TracebackType | None) -> None:
    """End a traceback at the line that called the failing operation, as it would without the watcher."""
    while traceback is not None and traceback.tb_next is not None:
        if traceback.tb_next.tb_frame.f_code is DrawWatcher.__torch_dispatch__.__code__:
            traceback.tb_next = None
        traceback = traceback.tb_next
