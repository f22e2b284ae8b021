"""A method's `variables`: the unknowns that a user declares."""

import re
from typing import Annotated

from pydantic import Field, model_validator

from estimation.user_graph.records import Entry, VariableStatement
from factors.core.kinds import KINDS, KindName, vector_kind
from factors.core.settings import Settings, YamlValue
from factors.core.units import Quantity

NAME = re.compile(r"[^\W\d]\w{0,63}")


class VariableEntry(Settings):
    """A block of variables: one constant, or one for each time, each label, or both."""

    kind: KindName
    """What each variable is."""
    size: int | None = Field(default=None, ge=1, le=1000)
    """The length of a `vector`."""
    at: str | list[str] | None = None
    """One at each time of a table, of a `table.column`, or of another variable; or of several of these."""
    every: Annotated[float, Quantity("s", "With `at`, evenly spaced times over that span instead.")] | None = None
    each: str | list[str] | None = None
    """One for each distinct value of a `table.column`, or of several."""
    start: YamlValue = None
    """The starting value, with a number per axis, or a table of them. Without it, a place starts from its factors."""
    sigma: YamlValue = None
    """A prior around the start. If one value starts a timed variable, it is on the first only."""
    held: bool | list[int | str] = False
    """Keep the start as it is, likewise; or keep only that of these labels."""
    walk: YamlValue = None
    """For a timed variable, a random walk, such as `0.01 m/sqrt(s)`."""

    @model_validator(mode="after")
    def _consistent(self) -> "VariableEntry":
        if (self.kind == "vector") != (self.size is not None):
            raise ValueError("a `vector` needs its `size`, and no other kind takes one")
        if not self.at and (self.every is not None or self.walk is not None):
            raise ValueError("`every` and `walk` are for a timed variable; add `at`")
        if self.held is True and self.sigma is not None:
            raise ValueError("a variable that is `held` has no use for a `sigma`; remove one of them")
        return self

    def statement(self, name: str, entry: Entry) -> VariableStatement:
        kind = KINDS[self.kind] if self.size is None else vector_kind(self.size)
        held = self.held if isinstance(self.held, bool) else [str(label) for label in self.held]
        at, each = ([given] if isinstance(given, str) else given or [] for given in (self.at, self.each))
        return VariableStatement(name, kind, entry, at, self.every, each, self.start, self.sigma, held, self.walk)
