"""Numerical methods for the sensor model, independent of its part specs."""
