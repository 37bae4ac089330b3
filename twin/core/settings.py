"""Validation of a spec that is not part of a scenario."""

from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from twin.core.spec import Spec
from twin.core.validation_errors import convert_validation_error


def validate_settings[Settings: Spec](spec: type[Settings], table: Mapping[str, Any], origin: str) -> Settings:
    """Validate `table` as `spec`, or raise an `InputError` that names `origin`, the key and the remedy."""
    try:
        return spec.model_validate(table)
    except ValidationError as error:
        raise convert_validation_error(error, spec, table, lambda _: origin) from None
