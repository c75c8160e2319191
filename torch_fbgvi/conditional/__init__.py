"""A Gaussian that follows the spreads: q(t, x) = q(t) N(x | m(t), Σ(t)).

Given a few coordinates t, such as spreads, correlations and the memory of a chain, the rest of a multilevel or
time-series posterior is nearly Gaussian. `spreads` finds t from the density. `knots` fits the Gaussian of the rest
with FB-GVI at a few values of each, `splines` interpolates between those, and `map` turns the result into coordinates
in which the funnels are gone. A sampler in those coordinates is exact, however rough the fits are.
"""
