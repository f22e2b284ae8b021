"""A method is a named estimator with its factor families and options; a recipe is one setting of all of them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from estimation import progress
from estimation.graph import Problem, SolverSettings, Term
from estimation.user_graph import Attachment
from estimation.user_graph.records import Scope
from factors.core.declaration import Family
from factors.core.settings import Settings

Options = TypeVar("Options", bound=Settings, covariant=True)


@dataclass(frozen=True)
class Recipe(Generic[Options]):
    """All that a scenario decided for one method. Families that are switched off are not in `terms`."""

    terms: Mapping[str, Term]
    options: Options
    solver: SolverSettings = field(default_factory=SolverSettings)
    attachments: Sequence[Attachment] = ()
    scope: Scope = field(default_factory=Scope)
    switched_off: frozenset[str] = frozenset()

    def warn_if_set(self, idle: Iterable[Family]) -> None:
        """Tell of changed settings on these discrete families, which have nothing to act on in these inputs."""
        for family in idle:
            if family.name in self.terms and self.terms[family.name] != Term.of(family):
                progress.warn(f"`factors.{family.name}` is set, but these inputs give it nothing to act on")

    def problem(self) -> Problem:
        """An empty problem that takes this recipe's families."""
        return Problem(self.terms)


@dataclass(frozen=True)
class Method:
    """`estimate(data, recipe)` returns the task's record of results.

    `terms` are its families with this method's defaults. `options` holds the defaults of everything that is not a
    family's parameter. A method that `solves_graph` takes solver settings and the user's own families. `online`
    stands in for `estimate` under `mode: online`: it replays the data in order of arrival.
    """

    name: str
    summary: str
    estimate: Callable[[Any, Recipe[Any]], Any]
    terms: Sequence[Term] = ()
    options: Settings = field(default_factory=Settings)
    solves_graph: bool = False
    solver: SolverSettings = field(default_factory=SolverSettings)
    online: Callable[[Any, Recipe[Any]], Any] | None = None

    def recipe(self, **options: Any) -> Recipe[Any]:
        """The defaults, with some options changed."""
        terms = {term.name: term for term in self.terms if term.enabled}
        return Recipe(terms, self.options.model_copy(update=options), self.solver)
