"""A family that a scenario adds to a method: where it comes from, its table, and how it joins the variables."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from pydantic import Field, PlainSerializer, PlainValidator, WithJsonSchema

from estimation.graph import Term
from estimation.user_graph.attaching import SITE_POSE
from estimation.user_graph.library import BUILT_IN, built_in
from estimation.user_graph.records import Attachment, AttachMode, DataTable, Entry, Join, Scope, missing_column
from estimation.user_graph.template import Mixture, Template
from factors.core.declaration import Family
from factors.core.settings import Settings, YamlValue
from scenarios.config import plugins
from scenarios.config.document import Document, merge
from scenarios.config.validation import validate
from scenarios.config.yaml_text import KeyPath
from scenarios.errors import suggest
from scenarios.files.paths import Paths
from scenarios.readers.open_table import TableInput

_LATER_KEYS = ("uses", "join", "mixture", "enabled")  # a family's own parameter of such a name keeps it


class JoinEntry(Settings):
    """An argument's variable, and how each row chooses among its block."""

    variable: str | None = None
    """By default, the variable of the argument's name."""
    by: str | None = None
    """The column of labels."""
    at: str | None = None
    """The column of times."""
    id: int | str | None = None
    """One label for all rows."""


def _join(given: YamlValue) -> YamlValue:
    if isinstance(given, dict):
        if odd := [key for key in given if key not in JoinEntry.model_fields]:
            raise ValueError(f"'{odd[0]}' is an unknown key; {suggest(odd[0], JoinEntry.model_fields)}")
        return JoinEntry.model_validate(given).model_dump(exclude_none=True)
    if given is None or all(isinstance(one, str) for one in (given if isinstance(given, list) else [given])):
        return [str(one) for one in given] if isinstance(given, list) else given and str(given)
    raise ValueError(f"must name a variable or a column, not {given!r}")


class OwnFactor(Settings):
    """Where a user's family comes from, and what it is given."""

    uses: str | None = None
    """A built-in family, one of GTSAM's classes as `gtsam.NAME`, or a family's name in `function`'s file."""
    function: Annotated[
        YamlValue,
        PlainValidator(plugins.source_of),
        PlainSerializer(plugins.spelled),
        WithJsonSchema({"type": "string"}),
    ] = None
    """The Python file that declares it; from Python, the function itself. One installed by entry point needs none."""
    data: TableInput | None = None
    """Its table: a name under `inputs.tables`, or a file."""
    join: dict[str, Annotated[YamlValue, PlainValidator(_join), WithJsonSchema({})]] = Field(default_factory=dict)
    """Per argument, a variable or a column of another name; or `{variable, by, at, id}`; or null for none."""
    attach: AttachMode | None = None
    """Each row at its own time (`exact`) or on its `nearest` keyframe; or `interpolate` the table at each keyframe."""
    mixture: Mixture = None
    enabled: bool = True
    """With false, the family is stated but switched off."""


@dataclass(frozen=True)
class OwnFamily:
    """`given` is the entry as it was written, over those that it builds on. `table` is a name under `inputs.tables`."""

    keys: OwnFactor
    given: dict[str, YamlValue]
    table: str | None
    mode: AttachMode
    auto_sigma: bool
    entry: Entry

    def attachment(self, term: Term, rows: DataTable | None, scope: Scope) -> Attachment:
        joins = {argument: as_join(given) for argument, given in self.keys.join.items()}
        if rows is not None and self.mode != "exact" and not isinstance(term.family, Template):
            wanted = ["t", *term.family.data, *["drive"] * (SITE_POSE in term.family.variables)]
            if absent := [name for name in wanted if name not in (*joins, "dt") and not rows.has(name)]:
                raise self.entry.fault(missing_column(rows, absent[0]), "data")
        stated = self.keys.attach is not None
        return Attachment(term, rows, self.mode, stated, joins, scope, self.entry, self.auto_sigma, self.keys.mixture)

    def resolved(self, term: Term, paths: Paths) -> dict[str, YamlValue]:
        keys = self.keys.model_dump(mode="json", by_alias=True, context=paths)
        keys = {key: value for key, value in keys.items() if key not in _LATER_KEYS or value not in (None, {}, True)}
        keys |= {"attach": self.mode} | ({"data": self.table} if self.table else {})
        settings = term.settings.model_dump(mode="json", by_alias=True, context=paths)
        return keys | settings | ({"sigma": "auto"} if self.auto_sigma else {})


def as_join(given: YamlValue) -> Join | None:
    if isinstance(given, dict):
        return Join(**{key: str(value) for key, value in given.items()})
    return None if given is None else Join(columns=given) if isinstance(given, list) else Join(name=given)


def entry_at(title: str, document: Document, path: KeyPath, base: Entry | None = None) -> Entry:
    """With the places of its keys, over those of the entry that it builds on."""
    places = {
        tuple(map(str, keys[len(path) :])): (str(place.source), place.line)
        for keys, place in document.places.items()
        if keys[: len(path)] == path
    }
    return Entry(title, {**(base.places if base else {}), **places})


@dataclass(frozen=True)
class OwnFactorReader:
    """`exact` says that rows are factors at their own times unless `attach` says otherwise."""

    document: Document
    paths: Paths
    tables: dict[str, TableInput]
    exact: bool

    def is_stated(self, name: str, given: dict[str, YamlValue]) -> bool:
        """Whether an entry says where its family comes from."""
        named = "function" in given or "uses" in given or (name in BUILT_IN and ("data" in given or self.exact))
        return named or name in plugins.installed()

    def read(
        self, name: str, given: dict[str, YamlValue], earlier: OwnFamily | None, path: KeyPath
    ) -> tuple[Term, OwnFamily]:
        base = {key: value for key, value in (earlier.given if earlier else {}).items() if key != "enabled"}
        if "function" in given or "uses" in given:  # another family, which takes nothing over but its table
            base = {key: value for key, value in base.items() if key in ("data", "attach")}
        given = merge(base, given, path)
        family = self._family(name, given, path)
        ours = [key for key in OwnFactor.model_fields if key in given and key not in family.parameters]
        table = self._table_name(given.get("data"), path)
        keys = validate(
            OwnFactor, {key: given[key] for key in ours if key != "data" or not table}, self.document, path, self.paths
        )
        settings = {key: value for key, value in given.items() if key not in ours}
        if auto := (settings.get("sigma") == "auto" and family.parameters.get("sigma", (None,))[0] is not str):
            del settings["sigma"]
        self._check(family, keys, table, auto, path)
        settings = merge({"loss": dict(family.loss)}, settings)
        term = Term(name, family, validate(family.settings, settings, self.document, path, self.paths), keys.enabled)
        exact = self.exact or isinstance(family, Template) or bool(keys.uses or keys.join)
        entry = entry_at(f"factor '{name}'", self.document, path, earlier.entry if earlier else None)
        return term, OwnFamily(keys, given, table, keys.attach or ("exact" if exact else "interpolate"), auto, entry)

    def _family(self, name: str, given: dict[str, YamlValue], path: KeyPath) -> Family:
        uses = given.get("uses")
        if given.get("function") is not None:
            source = validate(OwnFactor, {"function": given["function"]}, self.document, path, self.paths).function
            return plugins.from_file(source, name, uses) if isinstance(source, Path) else source
        if (uses or name) in plugins.installed():
            return plugins.from_entry_point(uses or name)
        try:
            return built_in(str(uses or name))
        except ValueError as error:
            raise self.document.error((*path, "uses"), str(error)) from None

    def _table_name(self, data: YamlValue, path: KeyPath) -> str | None:
        if not isinstance(data, str):
            return None
        misspelt = self.tables and data not in self.tables and data.isidentifier()
        if misspelt and not self.paths.locate(data)[0].joinpath(data).exists():
            raise self.document.error((*path, "data"), f"no table is named '{data}'; {suggest(data, self.tables)}")
        return str(data) if data in self.tables else None

    def _check(self, family: Family, keys: OwnFactor, table: str | None, auto: bool, path: KeyPath) -> None:
        columns = [name for name in family.data if name not in ("t", "dt")]
        if columns and not (keys.data or table or family.choices or isinstance(family, Template)):
            raise self.document.error(path, f"needs the columns t, {', '.join(columns)}; add `data: TABLE`")
        if keys.join and (family.choices or SITE_POSE in family.variables):
            raise self.document.error((*path, "join"), "this family's arguments go by their names; remove this key")
        if (auto or keys.mixture) and (family.native or family.choices or family is BUILT_IN["imu"]):
            key = "sigma" if auto else "mixture"
            raise self.document.error((*path, key), "this family's noise cannot be learned; state it")
        if isinstance(family, Template) and family.name in ("odometry", "imu") and keys.attach not in (None, "exact"):
            raise self.document.error((*path, "attach"), "its rows are summed between the keyframes; remove this key")
        if isinstance(family, Template) and keys.attach == "interpolate":
            raise self.document.error((*path, "attach"), "a built-in family takes `exact` or `nearest`")
