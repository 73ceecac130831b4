"""The scikit-learn-style solvers: they check, call an iteration, and store. Internal."""
