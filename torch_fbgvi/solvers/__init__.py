"""Step control and stopping. Solvers only step: `fit` owns the loop."""
