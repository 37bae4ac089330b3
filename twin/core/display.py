"""Lets a data class display itself in a notebook without importing the report layer."""

from functools import singledispatch


@singledispatch
def render_html(_value: object) -> str | None:
    """`report.notebook` registers the renderers. None makes a notebook fall back to `repr`."""
    return None
