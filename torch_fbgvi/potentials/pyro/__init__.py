"""Potentials from Pyro models.

One evaluation of V is a `run` of the model with its latents set from a point. `scoring` adds up the log densities of
that run, and `density` joins the runs that it takes to cover all the rows and all the discrete values.

`discovery` builds that density once, from a `first_run` that finds the sites, and refuses a model that cannot have one.
`potential` wraps it for the solvers. `forward`, `dependence` and `description` serve predictions and the guide.
"""
