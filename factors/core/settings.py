"""The bases of every group of parameters that a scenario can set."""

from os import PathLike
from typing import Any, TypeAlias

from pydantic import BaseModel, ConfigDict, model_validator

YamlValue: TypeAlias = Any  # as a scenario or a program gave it: a number, text, None, or a list or a mapping of those
JsonValue: TypeAlias = Any  # the same, in a JSON file


class Settings(BaseModel):
    """Unknown keys are errors, and nothing changes once it is read. A docstring under a field is its help."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True, allow_inf_nan=False)


class ShortSettings(Settings):
    """Settings that may be written as plain text, which then sets their first field."""

    model_config = ConfigDict(json_schema_extra={"type": ["object", "string"]})

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: YamlValue) -> YamlValue:
        return {next(iter(cls.model_fields)): given} if isinstance(given, str | PathLike) else given
