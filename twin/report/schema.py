"""The JSON Schema of a scenario file, which is more permissive than that of a resolved scenario."""

from typing import Any

from twin.core.spec import Source
from twin.hardware.part import Part, load_built_in_parts
from twin.scenario import Scenario

_SOURCED_REF = {"$ref": "#/$defs/Sourced"}
_REMOVAL_SCHEMA = {"const": False, "description": "Removes the inherited table or entry."}


def build_scenario_schema() -> dict[str, Any]:
    """Return the schema. Every key is optional, since it may be inherited, and every value may have a source."""
    schema: dict[str, Any] = _remove_discriminators(Scenario.model_json_schema())
    categories = {model.__name__: model.category for model in _list_subclasses(Part) if hasattr(model, "category")}
    for name, table in (("Scenario", schema), *schema["$defs"].items()):
        table.pop("required", None)
        table.get("properties", {}).pop("sources", None)
        for key, field in table.get("properties", {}).items():
            if key == "part" and name in categories:
                field["examples"] = list(load_built_in_parts().get(categories[name], ()))
            elif key != "kind":
                table["properties"][key] = _add_file_alternatives(field)
    source = Source.model_json_schema()
    source["properties"]["value"] = {}
    schema["$defs"]["Sourced"] = source | {"required": ["value", "basis", "source"]}
    name = {"type": "string"}
    schema["properties"]["extends"] = {
        "description": "A preset or a file, or a list of them, whose tables this one merges into.",
        "anyOf": [name, {"type": "array", "items": name}],
    }
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def _list_subclasses(model: type[Part]) -> list[type[Part]]:
    return [subclass for child in model.__subclasses__() for subclass in (child, *_list_subclasses(child))]


def _add_file_alternatives(field: dict[str, Any]) -> dict[str, Any]:
    annotations = {key: field.pop(key) for key in field.keys() & {"title", "description", "default"}}
    if isinstance(entries := field.get("additionalProperties"), dict):
        field["additionalProperties"] = {"anyOf": [entries, _REMOVAL_SCHEMA]}
    return {
        **dict(sorted(annotations.items())),
        "anyOf": [field, _REMOVAL_SCHEMA if "$ref" in str(field) else _SOURCED_REF],
    }


def _remove_discriminators(node: Any) -> Any:
    """Replace `oneOf` by `anyOf` and drop discriminators: a table that inherits `kind` can match several kinds."""
    if isinstance(node, list):
        return [_remove_discriminators(item) for item in node]
    if not isinstance(node, dict):
        return node
    entries = ((key, value) for key, value in node.items() if key != "discriminator")
    return {"anyOf" if key == "oneOf" else key: _remove_discriminators(value) for key, value in entries}
