def cross_approximation(f, grids, tol, max_rank, random_state):
    raise NotImplementedError
