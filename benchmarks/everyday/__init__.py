"""The models that people bring, each written once for Pyro and NumPyro, and `infer` against NUTS on them."""
