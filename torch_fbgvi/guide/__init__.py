"""`AutoFBGVI`, a Pyro guide that an unchanged SVI loop trains with FB-GVI.

The script's optimizer does not move the guide's Gaussian. The guide reads the gradients that reach its draws, and takes
steps of its own. One step of the script goes through these modules in turn:

1. `guide` draws the latents, and `placement` turns the flat draw into the model's sites.
2. `backward` catches the gradients that the loss sends to the draw, and `collector` gathers those of one whole step.
3. `trainer` hands them to one of three learners: `natural_gradient`, `solving` or `tracking`.
4. `store` writes the new Gaussian to Pyro's param store.

The last two learners run the guide's `own_model` on many draws. `model_steps` allows that only while `comparison` shows
that the loss is that model's ELBO, and while `work_budget` covers the cost.
"""

# Pickles name `_Source` here.
from .guide import AutoFBGVI, _Source

__all__ = ["AutoFBGVI", "_Source"]
