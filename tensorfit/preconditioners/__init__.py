"""The SeparableInverse-like part of an operator, and the ways to invert it. Internal."""
