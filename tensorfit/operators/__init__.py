"""One block-sparse representation of operators, and its contractions with tensors. Internal."""
