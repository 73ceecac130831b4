"""A X = F: the scaled problem, its start, the true residuals, the verdict, and ALS.

Start reading at `_run`. The Riemannian methods in `descent` build on the same run.
"""
