"""Comparisons of the twin with published measurements and reference implementations."""
