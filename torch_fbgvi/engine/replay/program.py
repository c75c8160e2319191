"""Recorded steps as a list of calls on registers, which hold the slots, the constants and the shapes."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .kernels import Kernels
from .recorder import Sizes, Slot, Step, traits_of


class Instruction(NamedTuple):
    """``registers[place] = function(*fetch(registers))``, after which the registers in `spent` are not read again."""

    function: Callable[..., Any]
    fetch: Callable[[list[Any]], Sequence[Any]]
    place: int | slice
    spent: Sequence[int]
    step: Step | None
    """None if it only gathers the tensors of a list."""


class Program:
    """Computes the `outputs` of `steps`, for any number of points. The inputs take the first slots."""

    def __init__(self, steps: Sequence[Step], num_inputs: int, outputs: Sequence[int], kernels: Kernels) -> None:
        self.outputs = outputs
        self.instructions: list[Instruction] = []
        num_slots = max([num_inputs, *(step.results[-1] + 1 for step in steps if step.results)])
        self._registers: list[Any] = [None] * num_slots
        self._sizes: dict[Sizes, int] = {}
        self._read_later = set(outputs)
        # From the end, so that the last use of a slot is met first.
        for step in reversed(steps):
            function, args = kernels.choose(step, self._read_later)
            function = functools.partial(function, **step.kwargs) if step.kwargs else function
            self._prepend(function, args, self._place_of(step), step)
        self.instructions.reverse()

    def __call__(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        """The outputs. Each intermediate result is freed after its last use."""
        registers = self.registers(inputs)
        for function, fetch, place, spent, _ in self.instructions:
            registers[place] = function(*fetch(registers))
            for number in spent:
                registers[number] = None
        return [registers[slot] for slot in self.outputs]

    def registers(self, inputs: Sequence[Tensor]) -> list[Any]:
        """The registers at the start of a run. The points come first among the `inputs`."""
        registers = self._registers.copy()
        registers[: len(inputs)] = inputs
        count = len(inputs[0])
        for sizes, number in self._sizes.items():
            registers[number] = sizes.at(count)
        return registers

    def _place_of(self, step: Step) -> int | slice:
        if traits_of(step.function).returns_several:
            return slice(step.results[0], step.results[-1] + 1)
        return step.results[0] if step.results else self._new_register(None)

    def _prepend(self, function: Callable[..., Any], args: list[Any], place: int | slice, step: Step | None) -> None:
        numbers = []
        spent = []
        lists = []
        for argument in args:
            if type(argument) is Slot:
                number = argument.number
                if number not in self._read_later:
                    self._read_later.add(number)
                    spent.append(number)
            elif type(argument) is Sizes:
                number = self._sizes.get(argument) or self._sizes.setdefault(argument, self._new_register(None))
            elif type(argument) is list and Slot in map(type, argument):
                number = self._new_register(None)
                spent.append(number)
                lists.append((argument, number))
            else:
                number = self._new_register(argument)
            numbers.append(number)
        self.instructions.append(Instruction(function, _fetcher(numbers), place, spent, step))
        for items, number in lists:
            self._prepend(_as_list, items, number, None)

    def _new_register(self, content: Any) -> int:
        self._registers.append(content)
        return len(self._registers) - 1


def _as_list(*items: Any) -> list[Any]:
    return list(items)


def _fetcher(numbers: list[int]) -> Callable[[list[Any]], Sequence[Any]]:
    if len(numbers) == 1:
        return operator.itemgetter(slice(numbers[0], numbers[0] + 1))
    return operator.itemgetter(*numbers)
