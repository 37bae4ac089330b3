"""Generates firmware sources from a scenario, and verifies and profiles them on emulated cores."""
