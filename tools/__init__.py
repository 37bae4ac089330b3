"""Maintainer scripts, which are excluded from the wheel."""
