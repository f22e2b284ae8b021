"""A user's names show in the figures, whatever they are made of."""

import warnings

from matplotlib.figure import Figure

import scenarios
from scenarios.report import fonts, style


def test_a_name_that_starts_with_an_underscore_is_in_the_legends(scenario):
    run = scenarios.run(scenario("reference: truth.csv\nmethods: {_mine: {uses: fixes}}"))
    legends = [legend for figure in run.figures().values() for legend in figure.legends]
    assert len(legends) > 1
    assert all(any(text.get_text().endswith("_mine") for text in legend.get_texts()) for legend in legends)


def test_another_font_lends_its_characters():
    figure = Figure()
    figure.text(0.5, 0.5, "\N{SCRIPT SMALL G}")  # Matplotlib's STIX has it, and its DejaVu has not
    with warnings.catch_warnings(action="error"):
        assert style.png(figure)[1] == set()


def test_characters_that_no_font_has_give_one_warning(lodegraph, scenario, tmp_path, monkeypatch):
    monkeypatch.setattr(fonts, "_installed", list)
    with warnings.catch_warnings(action="error", category=UserWarning):
        status, _, said = lodegraph("run", scenario("methods: {我的: {uses: fixes}}"), "-o", tmp_path / "out")
    assert status == 0 and said.count("no installed font has '我的'") == 1
