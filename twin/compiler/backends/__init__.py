"""Code generation from the typed tree: C for the board, Python for tasks, and numba for loops."""
