"""The arithmetic of a sweep: functions from plain arrays to plain arrays.

They run as they stand, in NumPy. With the extra ``fast``, Numba compiles the same source, and this
is the only code that it sees. All arrays are C-contiguous and share one dtype.
"""
