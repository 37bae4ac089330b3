"""Builds the components of a scenario on one clock, simulates them and records the outcome."""
