"""The problem on one core: the local operator, its factorizations, preconditioners and solvers.

Nothing here knows in which order the cores are visited. Start reading at `_solver`.
"""
