"""Serializes a scenario table as TOML."""

from collections.abc import Mapping
from typing import Any

import tomlkit

from twin.core.spec import is_sourced


def format_toml(table: Mapping[str, Any], comments: list[str]) -> str:
    """Return `table` as TOML, preceded by one line per comment. Keys whose value is None are omitted."""
    lines = ("".join(char if char.isprintable() else "?" for char in comment) for comment in comments)
    return "".join(f"# {line}\n" for line in lines) + "\n" + tomlkit.dumps(_convert_value(table))


def _convert_value(value: Any) -> Any:
    """Convert sourced values to inline tables, so that each takes one line."""
    if isinstance(value, list | tuple):
        return [_convert_value(child) for child in value]
    if not isinstance(value, Mapping):
        return value
    entries = {key: _convert_value(child) for key, child in value.items() if child is not None}
    if not is_sourced(value):
        return entries
    inline_table = tomlkit.inline_table()
    inline_table.update(entries)
    return inline_table
