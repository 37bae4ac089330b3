"""The compiler for the firmware subset of Python: types, checker, back ends and cycle counts.

Firmware is built in two steps. At build time, unrestricted Python constructs a graph of objects. The
functions and methods that run on the device are then checked against those objects, which yields a typed
tree. The back ends translate that tree to C99 for the board, and to Python and numba for the twin.
"""
