"""M X' + A X = F in time, and the steady states of X' + A X = 0."""
