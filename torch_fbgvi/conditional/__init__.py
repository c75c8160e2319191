"""A Gaussian that follows the spreads: q(t, x) = q(t) N(x | m(t), Σ(t)).

Given a few coordinates t, such as spreads, correlations and the memory of a chain, the rest of a multilevel or
time-series posterior is nearly Gaussian. `spreads` finds t from the density. `knots` fits the Gaussian of the rest
with FB-GVI at one value of t, `axes` chooses those values, and `profiles` turns their ELBOs into q(t). `map`
interpolates between the knots, which gives coordinates without funnels. `build` does all that in order, and `pool`
weights draws through the map. Chains in its coordinates are exact, however rough the fits are.
"""
