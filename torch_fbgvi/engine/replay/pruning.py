"""Recorded steps, without the work that no result needs."""

from __future__ import annotations

from collections.abc import Sequence

import torch

from .recorder import Place, PointAxis, Slot, Step

aten = torch.ops.aten


def needed_steps(steps: Sequence[Step], outputs: Sequence[Place]) -> list[Step]:
    """The steps on which `outputs` depend."""
    needed = {slot for slot, _ in outputs}
    live = {storage for _, storage in outputs}
    kept = []
    for step in reversed(steps):
        if not step.results or needed.intersection(step.results) or (step.writes & live and step.mutates):
            kept.append(step)
            needed.update(x.number for x in step.flat_args() if isinstance(x, Slot))
            live |= step.reads
    return kept[::-1]


def without_repeats(steps: Sequence[Step], axis: PointAxis) -> list[Step]:
    """Skip the detour of a number that is expanded to all rows and sliced back to one, and that of its gradient.

    A distribution's constructor expands a shared scale. The way back would fill all rows with zeros, and sum them.
    """
    mutated = {x for step in steps if step.mutates for x in step.reads}
    makers = dict[int, Step]()
    kept = []
    shapes = {slot: shape for step in steps for slot, shape in zip(step.results, step.shapes, strict=True)}

    def maker_of(step: Step, function: object) -> Step | None:
        maker = makers.get(step.args[0].number) if isinstance(step.args[0], Slot) else None
        return maker if maker and maker.function is function and not (maker.reads | maker.writes) & mutated else None

    for step in steps:
        if step.function is aten.slice.Tensor and (maker := maker_of(step, aten.expand.default)):
            source = maker.args[0]
            from_end = step.args[1] % len(step.shapes[0]) - len(step.shapes[0])
            shape = shapes.get(source.number, ()) if isinstance(source, Slot) else ()
            if len(shape) >= -from_end and shape[from_end] == 1:
                args = [source, axis.marked(list(step.shapes[0]))]
                step = step._replace(function=maker.function, args=args)
        while step.function is aten.sum.dim_IntList and (maker := maker_of(step, aten.slice_backward.default)):
            rank = len(maker.shapes[0])
            if maker.args[2] % rank not in [dim % rank for dim in step.args[1] or ()]:
                break
            step = step._replace(args=[maker.args[0], *step.args[1:]], reads=maker.reads)
        makers.update(dict.fromkeys(step.results, step))
        kept.append(step)
    return kept
