"""What a fitted Pyro model says of other data: predictions, discrete latents, log likelihoods and the prior.

A request goes through three steps. `plan` decides which latents keep their posterior. `conditioning` draws those of the
others that the request's data or factors bear on. Then `predictive` or `likelihood` runs the model at every draw.
"""

from .fitted import FittedModel
from .likelihood import Observations, log_likelihood, observe, replicate
from .plan import Redraw
from .predictive import draw_prior, predict

__all__ = ["FittedModel", "Observations", "Redraw", "draw_prior", "log_likelihood", "observe", "predict", "replicate"]
