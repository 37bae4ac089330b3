"""Shared by all layers: specs, provenance, the clock, random streams, findings and file access."""
