"""The `methods` section: each entry becomes a built-in method with all of its settings."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from estimation.geodesy import Origin
from estimation.graph import SolverSettings, Term
from estimation.method import Method, Recipe
from estimation.user_graph.records import DataTable, Entry, Scope
from factors.core.settings import Settings, YamlValue
from scenarios import tasks
from scenarios.config import own_variables, plugins
from scenarios.config.document import Document, merge
from scenarios.config.own_factors import OwnFactorReader, OwnFamily, entry_at
from scenarios.config.own_variables import VariableEntry
from scenarios.config.validation import validate
from scenarios.config.yaml_text import KeyPath
from scenarios.errors import suggest
from scenarios.files.paths import Paths
from scenarios.readers.open_table import OpenTable, TableInput
from scenarios.tasks.base import Task

_NAME = re.compile(r"\w[\w+-]{0,63}")
_RESERVED_NAMES = ("figures", "simulated")  # the run folder's own sub-folders

Mode = Literal["offline", "online"]


class MethodEntry(Settings):
    """One method of a scenario."""

    uses: str | None = None
    """The method to start from: another entry, or a built-in one. By default the built-in one of this name."""
    mode: Mode | None = None
    """`online` uses the data only as it arrives. By default, the scenario's mode if the method has it."""
    variables: dict[str, YamlValue] | None = None
    """Unknowns of your own, by name."""
    factors: dict[str, YamlValue] | None = None
    """Per family: `off`, `on`, or its parameters, `weight` and `loss`; or a family to add."""
    options: dict[str, YamlValue] | None = None
    """The method's other settings."""
    solver: dict[str, YamlValue] | None = None
    """When the solver stops."""


@dataclass(frozen=True)
class ConfiguredMethod:
    method: Method
    terms: dict[str, Term]
    own: dict[str, OwnFamily]
    options: Settings
    solver: SolverSettings
    mode: Mode
    variables: dict[str, tuple[VariableEntry, Entry]] = field(default_factory=dict)

    def recipe(self, tables: Mapping[str, DataTable] | None = None, origin: Origin | None = None) -> Recipe[Any]:
        """All that the estimator needs. `tables` are those under `inputs.tables`; a family's own is read here."""
        terms, tables = {name: term for name, term in self.terms.items() if term.enabled}, tables or {}
        rows = {name: tables[own.table] for name, own in self.own.items() if own.table}
        for name, own in self.own.items():
            if (source := own.keys.data) and (name in terms or self.variables):
                rows[name] = OpenTable(source.path.name if source.path else f"the table of '{name}'", source, origin)
        variables = {name: given.statement(name, entry) for name, (given, entry) in self.variables.items()}
        scope = Scope(variables, {**rows, **tables})
        off = frozenset(name for name, term in self.terms.items() if not term.enabled)
        attachments = [
            own.attachment(terms.pop(name), rows.get(name), scope) for name, own in self.own.items() if name in terms
        ]
        return Recipe(terms, self.options, self.solver, attachments, scope, off)

    def estimate(self, data: object, recipe: Recipe[Any]) -> object:
        online = self.method.online if self.mode == "online" else None
        return (online or self.method.estimate)(data, recipe)

    def idle_settings(self, used: Collection[str]) -> list[str]:
        """The built-in families that the scenario has changed or switched on, though they got no factor."""
        usual = {term.name: term for term in self.method.terms}
        continuous = (term for name, term in self.terms.items() if term.family.variables and name not in self.own)
        return [term.name for term in continuous if term.enabled and term.name not in used and term != usual[term.name]]

    def resolved(self, paths: Paths) -> dict[str, YamlValue]:
        """The entry with every default filled in."""

        def plain(settings: Settings, **how: YamlValue) -> dict[str, YamlValue]:
            return settings.model_dump(mode="json", by_alias=True, context=paths, **how)

        factors: dict[str, YamlValue] = {}
        for name, term in self.terms.items():
            if own := self.own.get(name):
                factors[name] = own.resolved(term, paths) | ({} if term.enabled else {"enabled": False})
            else:
                factors[name] = plain(term.settings) if term.enabled else "off"
        variables = {name: plain(given, exclude_defaults=True) for name, (given, _) in self.variables.items()}
        entry: dict[str, YamlValue] = {"uses": self.method.name, "mode": self.method.online and self.mode}
        entry |= {"variables": variables, "factors": factors, "options": plain(self.options)}
        entry["solver"] = plain(self.solver) if self.method.solves_graph else None
        return {key: value for key, value in entry.items() if value}


@dataclass(frozen=True)
class MethodsReader:
    """`methods` are the task's own as its inputs leave them; by default, all."""

    task: Task
    document: Document
    paths: Paths
    mode: Mode
    tables: dict[str, TableInput] = field(default_factory=dict)
    methods: Sequence[Method] | None = None

    def read(self, given: dict[str, YamlValue]) -> dict[str, ConfiguredMethod]:
        entries: dict[str, MethodEntry] = {}
        for name, entry in given.items():
            if not _NAME.fullmatch(name) or name.lower() in (*_RESERVED_NAMES, *map(str.lower, entries)):
                raise self.document.error(
                    ("methods", name),
                    "this cannot name a folder of the run; use letters, digits, '-' and '_', and differ from "
                    f"{', '.join([*_RESERVED_NAMES, *entries])} by more than case",
                )
            entries[name] = validate(MethodEntry, entry, self.document, ("methods", name), self.paths)
        return {name: self._configure(name, entries, ()) for name in entries}

    def _configure(self, name: str, entries: dict[str, MethodEntry], chain: tuple[str, ...]) -> ConfiguredMethod:
        entry, path = entries[name], ("methods", name)
        base = self._base(name, entries, chain)
        method, terms, own = base.method, dict(base.terms), dict(base.own)
        if entry.solver and not method.solves_graph:
            raise self.document.error((*path, "solver"), f"'{method.name}' solves no graph; remove this key")
        if entry.mode == "online" and method.online is None:
            raise self.document.error((*path, "mode"), f"'{method.name}' has no online mode; remove this key")
        variables = self._variables(entry.variables or {}, base, (*path, "variables"))
        reader = OwnFactorReader(self.document, self.paths, self.tables, self.task.rows_are_factors or bool(variables))
        for family, given in (entry.factors or {}).items():
            at = (*path, "factors", family)
            if given in ("off", False):
                if family in terms:
                    terms[family] = replace(terms[family], enabled=False)
                elif family not in plugins.installed():
                    raise self._no_such_factor(family, base, at)
                continue
            if given not in ("on", True, None) and not isinstance(given, dict):
                raise self.document.error(at, f"must be `on`, `off` or a mapping of settings, not {given!r}")
            settings = dict(given) if isinstance(given, dict) else {}
            # A user's function keeps its name, also where a later release has given that name to a family of its own.
            replaces = "function" in settings and method.solves_graph and not self.task.rows_are_factors
            if family in terms and family not in own and not replaces:
                if taken := [key for key in ("uses", "function", "data") if key in settings]:
                    raise self.document.error((*at, taken[0]), "the method has a family of this name; choose another")
                terms[family] = Term(family, terms[family].family, self._over(terms[family].settings, settings, at))
            elif method.solves_graph and (family in own or reader.is_stated(family, settings)):
                terms[family], own[family] = reader.read(family, settings, own.get(family), at)
            else:
                raise self._no_such_factor(family, base, at)
        options = self._over(base.options, entry.options, (*path, "options"))
        solver = self._over(base.solver, entry.solver, (*path, "solver"))
        return ConfiguredMethod(method, terms, own, options, solver, entry.mode or base.mode, variables)

    def _base(self, name: str, entries: dict[str, MethodEntry], chain: tuple[str, ...]) -> ConfiguredMethod:
        built_in = {method.name: method for method in self.methods or self.task.methods}
        uses = entries[name].uses or name
        if uses not in built_in and (uses == name or uses not in entries):
            built_in = tasks.installed_methods(self.task, only=uses) | built_in
        path = ("methods", name, "uses") if entries[name].uses else ("methods", name)
        if name in built_in and uses != name:
            raise self.document.error(path, f"'{name}' is a built-in method's name; call this entry something else")
        if uses in chain:
            raise self.document.error(path, f"'{uses}' uses this method in turn; break the circle")
        if uses != name and uses in entries:
            return self._configure(uses, entries, (*chain, name))
        if uses not in built_in:
            remedy = suggest(uses, [*built_in, *tasks.installed_method_names(self.task)]) + (
                "" if entries[name].uses else " (or add `uses: graph`)"
            )
            raise self.document.error(path, f"task '{self.task.name}' has no method '{uses}'; {remedy}")
        method = built_in[uses]
        terms = {term.name: term for term in method.terms}
        return ConfiguredMethod(
            method, terms, {}, method.options, method.solver, self.mode if method.online else "offline"
        )

    def _variables(
        self, given: dict[str, YamlValue], base: ConfiguredMethod, path: KeyPath
    ) -> dict[str, tuple[VariableEntry, Entry]]:
        variables = dict(base.variables)
        if given and not base.method.solves_graph:
            raise self.document.error(path, f"'{base.method.name}' solves no graph; remove this key")
        for name, entry in given.items():
            earlier, at = variables.pop(name, None), (*path, name)
            if not own_variables.NAME.fullmatch(name) or name.lower() in map(str.lower, variables):
                remedy = "use letters, digits and '_', and differ from the others by more than case"
                raise self.document.error(at, f"this cannot name a variable and its table; {remedy}")
            if entry not in (None, "off", False):
                entry = {"kind": entry} if isinstance(entry, str) else entry
                values = merge(earlier[0].model_dump(mode="json", exclude_defaults=True) if earlier else {}, entry)
                places = entry_at(f"variable '{name}'", self.document, at, earlier[1] if earlier else None)
                variables[name] = validate(VariableEntry, values, self.document, at, self.paths), places
        return variables

    def _no_such_factor(self, name: str, base: ConfiguredMethod, path: KeyPath) -> Exception:
        remedy = suggest(name, [*base.terms, *(plugins.installed() if base.method.solves_graph else [])])
        remedy += " (to add one, give `uses: FAMILY` or `function: FILE.py`)" if base.method.solves_graph else ""
        return self.document.error(path, f"method '{base.method.name}' has no such factor; {remedy}")

    def _over(self, defaults: YamlValue, given: dict[str, YamlValue] | None, path: KeyPath) -> YamlValue:
        """The same kind of settings as `defaults`, changed as given."""
        values = merge(defaults.model_dump(mode="json", by_alias=True, context=self.paths), given or {})
        return validate(type(defaults), values, self.document, path, self.paths)
