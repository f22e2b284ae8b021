"""Names in a table's cells, which may have been typed in another case or saved in another Unicode form."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from estimation import progress
from factors.core.geometry import Indices
from scenarios.readers.columns import Table


def read_labels(part: Table, *, ignore_case: bool) -> pd.Series:
    """The one column as text. Spellings that Unicode holds to be the same become their commonest one.

    So do those that differ in case or width, with `ignore_case`; without it they stay apart, with a warning.
    """
    header = part.frame.columns[0]
    text = part.frame[header].astype("string").str.strip()
    if text.str.endswith(".0").any() and text.str.fullmatch(r"-?\d+(?:\.0)?").all():  # saved as floats, beside a blank
        text = text.str.removesuffix(".0")
    spellings = pd.Series(text.value_counts(sort=False).sort_values(ascending=False, kind="stable").index)
    if not (folded := _folded(spellings)).duplicated().any():
        return text
    chosen = spellings.groupby(folded if ignore_case else spellings.str.normalize("NFC")).transform("first")
    where = f"{part.path.name}: in column '{header}'"
    if (merged := chosen != spellings).any() and not ignore_case:
        progress.warn(f"{where}, '{chosen[merged].iloc[0]}' is saved in two Unicode forms, which were taken as one")
    if (twins := (first := chosen.groupby(folded).transform("first")) != chosen).any():
        one, other = first[twins].iloc[0], chosen[twins].iloc[0]
        line = f"{'row' if part.binary else 'line'} {text.index[(text == other).fillna(False)][0]}"
        more = f", as do {twins.sum() - 1} more" if twins.sum() > 1 else ""
        cause = f"'{one}' and '{other}' ({line}) differ only in case or in the letters' width{more}"
        progress.warn(f"{where}, {cause}; they were kept apart. If they are one, set `ignore_case: true`")
    return text.map(dict(zip(spellings, chosen, strict=True))).astype("string")


def places_among(names: Sequence[str], labels: pd.Series, table: Table) -> Indices:
    """The place of each of a table's labels among the distinct `names` of another; -1 for none.

    A label that is not there is the one name that it equals but for case or Unicode form, with a warning.
    """
    places = pd.Index(names).get_indexer(pd.Index(labels))
    if not (missed := (places < 0) & labels.notna().to_numpy()).any():
        return places
    folded = _folded(pd.Series(names, dtype="string")).drop_duplicates(keep=False)
    found = pd.Index(folded).get_indexer(pd.Index(_folded(labels[missed])))
    places[missed] = np.append(folded.index, -1)[found]
    if (near := missed & (places >= 0)).any():
        label, name = labels[near].iloc[0], names[places[near][0]]
        progress.warn(
            f"{table.path.name}: '{label}' was taken as '{name}', from which it differs in case or Unicode form"
        )
    return places


def _folded(names: pd.Series) -> pd.Series:
    return names.astype("string").str.normalize("NFKC").str.casefold()
