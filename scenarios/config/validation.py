"""Checks a part of a document against a model, and words the first fault for the user."""

from typing import TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from factors.core.settings import YamlValue
from scenarios.config.document import Document
from scenarios.config.yaml_text import KeyPath
from scenarios.errors import suggest
from scenarios.files.paths import Paths

Model = TypeVar("Model", bound=BaseModel)


def validate(model: type[Model], value: YamlValue, document: Document, path: KeyPath, paths: Paths) -> Model:
    try:
        return model.model_validate({} if value is None else value, context=paths)
    except ValidationError as failure:
        # A misspelt key also leaves the right one missing; the misspelling is the cause.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise document.error((*path, *error["loc"]), _explain(error, model)) from None


def _explain(error: ErrorDetails, model: type[BaseModel]) -> str:
    match error["type"]:
        case "extra_forbidden":
            return f"unknown key; {suggest(error['loc'][-1], _keys(model, error['loc'][:-1]))}"
        case "missing":
            return "missing; add this key"
        case "value_error":
            return str(error["ctx"]["error"])
        case "model_type" | "dict_type":
            return f"must be a mapping of keys to values, not {error['input']!r}"
        case _:
            return f"{error['msg'].replace('Input should', 'must', 1)}, not {error['input']!r}"


def _keys(model: type[BaseModel], path: KeyPath) -> list[str]:
    """The keys allowed at a path. Steps that are no field are keys of a mapping or indices of a list."""
    for key in path:
        fields = {field.alias or name: field for name, field in model.model_fields.items()}
        if isinstance(key, str) and key in fields:
            model = inner_model(fields[key].annotation) or model
    return [field.alias or name for name, field in model.model_fields.items()]


def inner_model(annotation: object) -> type[BaseModel] | None:
    """The model inside an optional, a list or a mapping."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(inner_model, get_args(annotation))), None)
