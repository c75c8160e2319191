"""Draws as ArviZ data. `groups` gathers the tensors, `labels` names their dimensions, and `conversion` calls ArviZ."""

from .conversion import import_arviz, to_arviz
from .groups import groups_of_draws, groups_of_model

__all__ = ["groups_of_draws", "groups_of_model", "import_arviz", "to_arviz"]
