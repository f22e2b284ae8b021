"""The JSON Schema of scenarios, for editors. It comes from the same declarations that validate them."""

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, models_json_schema

from estimation.graph import SolverSettings
from estimation.method import Method
from factors.core.settings import JsonValue
from scenarios import tasks
from scenarios.config.methods import MethodEntry
from scenarios.config.own_factors import OwnFactor
from scenarios.config.own_variables import VariableEntry
from scenarios.config.scenario import Tables, sections_of

Schema = dict[str, JsonValue]
_NAMED = {"type": ["string", "null"]}
_SWITCH = {"enum": ["on", "off", True, False, None]}


class _Generator(GenerateJsonSchema):
    def str_schema(self, schema: JsonValue) -> Schema:
        """Where a model takes a number as text, such as the name of a link, so does the schema."""
        numbers = self._config.coerce_numbers_to_str
        return super().str_schema(schema) | ({"type": ["string", "number"]} if numbers else {})


def json_schema() -> Schema:
    every = [tasks.get(name) for name in tasks.names()]
    methods = [method for task in every for method in task.methods]
    models: list[type[BaseModel]] = [MethodEntry, OwnFactor, VariableEntry, SolverSettings, Tables]
    models += [model for task in every for model in (sections_of(task), task.inputs)]
    models += [type(method.options) for method in methods]
    models += [term.family.settings for method in methods for term in method.terms]
    keyed, shared = models_json_schema(
        [(model, "validation") for model in dict.fromkeys(models)], schema_generator=_Generator
    )
    references = {model: reference for (model, _), reference in keyed.items()}
    definitions = shared["$defs"]
    for definition in definitions.values():
        definition.pop("required", None)  # `extends`, `simulate` and `--set` may each supply any key

    def defined(model: type[BaseModel]) -> Schema:
        return definitions[references[model]["$ref"].rpartition("/")[2]]

    def entry(method: Method) -> Schema:
        factors = {term.name: {"anyOf": [_SWITCH, references[term.family.settings]]} for term in method.terms}
        own = {"anyOf": [_SWITCH, {"type": "object", "properties": defined(OwnFactor)["properties"]}]}
        properties = defined(MethodEntry)["properties"] | {
            "factors": {"type": "object", "properties": factors, "additionalProperties": own},
            "variables": {"type": "object", "additionalProperties": {"anyOf": [_NAMED, references[VariableEntry]]}},
            "options": references[type(method.options)],
            "solver": references[SolverSettings],
        }
        described = {"type": ["object", "null"], "description": method.summary, "properties": properties}
        return defined(MethodEntry) | described

    for task in every:
        entries = {method.name: entry(method) for method in task.methods}
        defined(task.inputs).setdefault("properties", {}).update(defined(Tables)["properties"])
        properties = defined(sections_of(task))["properties"]
        properties["methods"] = {
            "type": "object",
            "properties": entries,
            "additionalProperties": {"anyOf": list(entries.values())},
        }
        properties["extends"] = {"type": "string", "description": "A scenario or an example to start from."}
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "lodegraph scenario",
        "type": "object",
        "properties": {"task": {"enum": tasks.names()}},
        "allOf": [
            {"if": {"properties": {"task": {"const": task.name}}, "required": ["task"]}}
            | {"then": references[sections_of(task)]}
            for task in every
        ],
        "$defs": definitions,
    }
