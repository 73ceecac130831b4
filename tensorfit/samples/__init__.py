"""Fitting a tensor of low rank to samples: the cost, its priors, and the growth of the ranks."""
