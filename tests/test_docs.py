"""The docs, followed as a reader would."""

import re
import shlex
from pathlib import Path

import pytest

from scenarios import tasks
from scenarios.api import catalogue
from scenarios.config import examples, yaml_text
from scenarios.config.scenario import load

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK_OR_COMMAND = re.compile(r"^```(\w*)\n(.*?)^```|`(lodegraph [^`]+)`", re.DOTALL | re.MULTILINE)
FRAGMENTS_EXTEND = "extends: kitti-drive\n"


def run_commands(lodegraph, text):
    """Installing and testing are left to .ci/run, and the examples to test_examples.py."""
    for line in text.replace("\\\n", "").splitlines():
        line, may_fail, _ = line.partition(" || true")
        for program, *arguments in (shlex.split(command, comments=True) for command in line.split(" && ")):
            if program in ("python3", ".", "pip", "pytest"):
                continue
            assert program == "lodegraph"
            if arguments[0] == "run" and len(arguments) == 2 and arguments[1] in examples.examples():
                continue
            status, _, error = lodegraph(*arguments, *["--jobs", "1"] * (arguments[0] in ("run", "sweep", "tune")))
            assert status in ((0, 1) if may_fail else (0,)), f"{line}: {error}"


def validate(text):
    """Its keys and values. The files that it names are the reader's."""
    file = Path("shown.yaml").absolute()
    file.write_text(
        text if re.search(r"^(task|extends):", text, re.MULTILINE) else FRAGMENTS_EXTEND + text, encoding="utf-8"
    )
    if isinstance(drives := yaml_text.parse(text, file, file.parent)[0].get("inputs", {}).get("drives"), str):
        Path(drives).parent.mkdir(exist_ok=True)
        Path(drives.replace("*", "one")).touch()
    load(file, (), file.parent / "simulated")


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_can_be_followed(lodegraph, tmp_path, monkeypatch, page):
    monkeypatch.chdir(tmp_path)
    for language, block, inline in BLOCK_OR_COMMAND.findall(page.read_text(encoding="utf-8")):
        if inline:
            if not re.search(r"[A-Z\[]", inline) and (inline.count(" ") > 1 or inline.endswith(("list", "schema"))):
                run_commands(lodegraph, inline)  # the others only name a command, or show its form
        elif named := re.match(r"# (\w+\.(?:yaml|py))\n", block):
            Path(named[1]).write_text(block, encoding="utf-8")
        elif language == "sh":
            run_commands(lodegraph, block)
        elif language == "python":
            exec(compile(block, page, "exec"), {"__name__": "__main__"})
        elif language == "yaml":
            validate(block)
        else:
            assert language in ("console", "toml"), f"this block would never be run:\n{block}"


def test_the_page_on_factors_shows_the_shipped_example():
    shown = re.search(r"```python\n(.*?)```", (ROOT / "docs" / "writing-a-factor.md").read_text("utf-8"), re.DOTALL)
    assert shown[1] in (examples.FOLDER / "wheel_speed.py").read_text(encoding="utf-8")


@pytest.mark.parametrize("task", tasks.NAMES)
def test_the_reference_is_current(task):
    written = (ROOT / "docs" / "reference" / f"{task}.md").read_text(encoding="utf-8")
    assert written == catalogue.describe(task) + "\n", f"run: lodegraph list {task} > docs/reference/{task}.md"


@pytest.mark.parametrize("task", [tasks.get(name) for name in tasks.NAMES], ids=tasks.NAMES)
def test_the_table_of_what_tasks_share_is_true(task):
    table = (ROOT / "docs" / "scenarios.md").read_text("utf-8").partition("| task | main table |")[2]
    row = re.search(rf"^\| `{task.name}` \|(.*)\|$", table, re.MULTILINE)
    _, errors, nees, _, online, live = (cell.strip() == "yes" for cell in row[1].split("|"))
    graph = task.methods[0]
    assert (graph.name, graph.solves_graph, "seed" in task.simulation.model_fields) == ("graph", True, True)
    assert errors == ({"horizontal_p95", "vertical_rmse", "position_rmse", "coverage"} <= set(task.metrics))
    assert (nees, online, live) == ("nees" in task.metrics, graph.online is not None, task.live_setup is not None)


def test_the_source_files_that_the_manual_names_exist():
    text = " ".join(page.read_text(encoding="utf-8") for page in PAGES)
    named = set(re.findall(r"`((?:estimation|factors|scenarios|tests|configs)/[\w/.]*)`", text))
    assert len(named) > 10
    assert {path for path in named if not (ROOT / path).exists()} == set()


def test_links_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    links = [
        (page, page.parent / file if file else page, anchor)
        for page in [*PAGES, *(ROOT / "docs" / "reference").glob("*.md")]
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    ]
    assert len(links) > 20
    broken = [link for link in links if not link[1].exists() or (link[2] and link[2] not in anchors(link[1]))]
    assert broken == []
