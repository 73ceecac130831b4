"""Immutable TT and Tucker values, their arithmetic and their rounding. Internal."""
