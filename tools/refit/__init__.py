"""Rebuilds the built-in cost tables from emulated runs: `python -m tools.refit`."""

from pathlib import Path

TEMPLATE_DIRECTORY = Path(__file__).with_name("templates")
