"""The lowest eigenpairs, as one more local problem of the sweep."""
