"""A column of routes' links: ids joined by one separator, which the whole column settles."""

import re
from itertools import chain

import numpy as np
import pandas as pd

from estimation import progress
from scenarios.readers.table import Table

# An id may hold a later separator, as `A-1;B-2` does, but no earlier one.
_SEPARATORS = {
    ";": r";",
    ",": r",",
    "|": r"\|",
    "->": r"-*>|=>|[→⇒⟶]",
    " ": r"\s+",
    "-": r"[-\u2010-\u2015\u2212]",
    "/": r"/",
}
_NEVER_IN_AN_ID = (";", ",", "|", "->")
_MONTH = r"(?:jan|ene|gen|f[eé][bv]|m[aä]r|mrz|mrt|a[pbv]r|ma[yig]|mei|ju[nl]|jui|giu|lug|a[ug][go]|ao[uû]|se[pt]|o[ckut]t|nov|d[eéi][cz])[a-zéû]{0,6}\.?"  # noqa: E501
_CLOCK = r"[ T]\d{1,2}:\d\d.*"
_DATE = re.compile(
    rf"\d{{1,4}}(?:[-/. ]+\d{{1,4}}){{2}}{_CLOCK}|\d{{1,4}}\. ?\d{{1,2}}\. ?\d{{1,4}}\.?|\d+[年月년월].*[日月일월]"
    rf"|(?:\d{{1,4}}[-/. ]+{_MONTH}(?:[-/. ]+\d{{1,4}})?|{_MONTH}[-/. ]+\d{{1,4}}(?:[-/., ]+\d{{2,4}})?)",
    re.IGNORECASE,
)
_SLASHED_DATE = r"\d{1,4}/\d{1,4}(?:/\d{1,4})?"
_DATE_AS_IDS = r"(?:19|20)\d\d[-/]\d\d?[-/]\d\d?|\d\d?[-/]\d\d?[-/](?:19|20)\d\d"
_PADDED_DATE = r"(?=.*\b0\d\b)\d\d[-/]\d\d(?:[-/]\d\d)?"
_DAY_NUMBERS = 10_000, 60_000  # a spreadsheet's count of days, from 1927 to 2064
_IS_A_DATE = (
    "'{cell}' looks like a date that a spreadsheet made of a list of links; export the table again with this column "
    "as text, or else state `link_separator`"
)


def split_links(table: Table, stated: str | None) -> list[list[str]]:
    """Each row's ids. A `stated` separator is taken on trust."""
    unbracketed = table.frame["links"].astype(object).str.replace(r"^[\[({]\s*|\s*[\])}]$", "", regex=True)
    cells = unbracketed.str.normalize("NFC")
    if stated is None:
        table.refuse(cells.str.fullmatch(_DATE).to_numpy(bool), "links", _IS_A_DATE)
    separator = stated or _infer_separator(cells, table)
    paths = _split(cells, separator)
    example = f"join their ids with one '{separator}' each, as in {separator.join(['1', '11', '14'])}"
    faulty = np.array([not all(path) for path in paths])
    if stated is None:
        _refuse_dates(table, cells, paths, separator)
        unsplit = _unsplit_ids(set(chain.from_iterable(paths)), separator)
        faulty |= [not unsplit.isdisjoint(path) for path in paths]
        looped = np.array([len(set(path)) < len(path) for path in paths])
        remedy = "if ids have hyphens, join them with semicolons; or else state `link_separator`"
        looped &= looped.mean() > 0.5
        table.refuse(looped, "links", f"'{{cell}}' passes a link twice, as most routes do; {remedy}")
    table.refuse(faulty, "links", f"'{{cell}}' is no list of links; {example}, or state `link_separator`")
    _warn_of_case(table, paths)
    return paths


def _split(cells: pd.Series, separator: str) -> list[list[str]]:
    pattern = re.compile(_SEPARATORS.get(separator, re.escape(separator)))
    if separator in (";", ",", "|"):
        cells = cells.str.removesuffix(separator)  # GMNS ends a list with one
    return [[link.strip(" \t'\"") for link in pattern.split(cell)] for cell in cells]


def _infer_separator(cells: pd.Series, table: Table) -> str:
    """The first that most cells have, or else the commonest."""
    shares = {name: cells.str.contains(pattern).mean() for name, pattern in _SEPARATORS.items()}
    first = next((name for name, share in shares.items() if share >= 0.5), max(shares, key=shares.__getitem__))
    if shares[first] == 0 or (first == "/" and shares["/"] < 0.5):
        return "-"
    if first != " " or shares["-"] < 0.5:
        return first
    # `A-1 B-2` or `Mill Road-High Street`? The wrong cut joins neighbours' halves, and so makes more names.
    names = {name: set(chain.from_iterable(_split(cells, name))) for name in " -"}
    if "-" in names[" "] or "" in names["-"]:
        return "-" if "-" in names[" "] else " "
    chosen = min("- ", key=lambda name: len(names[name]))
    progress.warn(
        f"{table.path.name}: the lists of links have both spaces and hyphens, and were cut at '{chosen}', into ids "
        f"such as '{min(names[chosen])}'; if that is wrong, state `link_separator`"
    )
    return chosen


def _unsplit_ids(links: set[str], separator: str) -> set[str]:
    """The ids that are really lists, joined in another way than the others."""
    pattern = re.compile("|".join([*(_SEPARATORS[name] for name in _NEVER_IN_AN_ID), r"^\d+(?:\s+\d+)+$"]))
    others = [re.compile(one) for name, one in _SEPARATORS.items() if name != separator]

    def splits_into_ids(link: str) -> bool:
        return any(len(parts := other.split(link)) > 1 and links.issuperset(parts) for other in others)

    return {link for link in links if pattern.search(link) or splits_into_ids(link)}


def _refuse_dates(table: Table, cells: pd.Series, paths: list[list[str]], separator: str) -> None:
    """Dates that could be lists of links, or one link, are such only if the other rows have ids like theirs."""
    with_year, padded, slashed, number = (
        cells.str.fullmatch(form).to_numpy(bool) for form in (_DATE_AS_IDS, _PADDED_DATE, _SLASHED_DATE, r"\d{5}")
    )
    plain = ~(with_year | padded | number | (slashed & (separator != "/")))
    others = {link for path, is_plain in zip(paths, plain, strict=True) if is_plain for link in path}
    largest = max((int(link) for link in others if link.isascii() and link.isdecimal()), default=0)
    days = pd.to_numeric(cells.where(number), errors="coerce").between(*_DAY_NUMBERS).to_numpy(bool)
    dates = with_year & (largest < 1900) | days & (0 < largest < _DAY_NUMBERS[0] / 2)
    dates |= padded & (largest > 0) & (not any(link.startswith("0") and len(link) > 1 for link in others))
    dates |= slashed & (separator != "/") & (not any("/" in link for link in others))
    table.refuse(dates, "links", _IS_A_DATE)


def _warn_of_case(table: Table, paths: list[list[str]]) -> None:
    links = pd.Series(sorted(set(chain.from_iterable(paths))))
    if len(twins := links[(folded := links.str.casefold()).duplicated()]):
        first = links[folded == twins.iloc[0].casefold()].iloc[0]
        progress.warn(
            f"{table.path.name}: the links '{first}' and '{twins.iloc[0]}' differ only in case, and were kept apart"
        )
