"""From a Gaussian to the posterior itself, by the cheapest means that passes its own check."""
