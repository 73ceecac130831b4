"""Saving and loading tensors, operators and estimators, in a versioned ``.npz`` without pickle."""

from ._files import load, save

__all__ = ["load", "save"]
