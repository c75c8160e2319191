"""What a fitted Pyro model says of other data: predictions, discrete latents, log likelihoods and the prior.

A request is one call of `predict` or `log_likelihood`. It goes through four steps:

1. `request` puts the model under the caller's arguments and handlers.
2. `plan` decides which latents keep their posterior. For that, `rows` compares a `probe` of the request with one of the
   fit, to see whether the request brings other rows.
3. `conditioning` draws those of the other latents that the request's data or factors bear on.
4. `predictive` or `likelihood` runs the model at every draw.
"""

from .fitted import FittedModel
from .likelihood import Observations, log_likelihood, observe, replicate
from .plan import Redraw
from .predictive import draw_prior, predict

__all__ = ["FittedModel", "Observations", "Redraw", "draw_prior", "log_likelihood", "observe", "predict", "replicate"]
