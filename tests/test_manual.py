"""The manual's code runs, and it describes the package as it is."""

import ast
import graphlib
import inspect
import re
import shlex
from pathlib import Path

import pytest

import pymc_frem as pf
from pymc_frem import cli

ROOT = Path(__file__).resolve().parents[1]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
LAYERS = [
    "kernels",
    "tables",
    "network",
    "data",
    "likelihood",
    "paths",
    "estimation",
    "results",
    "pipeline",
    "bayes",
    "fit",
    "assess",
    "studies",
    "cli",
]


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


def blocks(name):
    """Each fenced block's language, the file name after that if there is one, and its content."""
    return re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```$", text(name), re.MULTILINE | re.DOTALL)


def is_run(language, content):
    return language == "python" or (language == "sh" and content.startswith("pymc-frem "))


@pytest.mark.parametrize("name", [name for name in PAGES if any(is_run(a, c) for a, _, c in blocks(name))])
@pytest.mark.slow
def test_the_code_of_each_page_runs(name, tmp_path, monkeypatch, quick, capsys):
    """A block of text straight after code is its output, and must match but for Monte Carlo error."""
    monkeypatch.chdir(tmp_path)
    names, ran, printed = {"__name__": "manual"}, 0, None
    for language, file, content in blocks(name):
        if file:
            Path(file).write_text(content, encoding="utf-8")
        elif language == "text" and printed:
            assert re.findall("[a-z]{2,}", printed)[:12] == re.findall("[a-z]{2,}", content)[:12]
            shown, found = (re.findall(r"(?<!\w)\d+\.\d+", own)[:3] for own in (content, printed))
            assert list(map(float, found)) == pytest.approx(list(map(float, shown)), rel=0.25)
        elif language == "python":
            exec(compile(content, name, "exec"), names)
        elif is_run(language, content):
            assert [cli.main(shlex.split(line)[1:]) for line in content.splitlines()] == [0] * content.count("\n")
        ran, printed = ran + is_run(language, content), capsys.readouterr().out * (language == "python")
    assert ran


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text(name)):
        file = PAGES[name].parent / target if target else PAGES[name]
        headings = re.findall("^#+ (.*)", file.read_text(encoding="utf-8", errors="replace"), re.MULTILINE)
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", line.lower()).replace(" ", "-") for line in headings]
    assert name == "README.md" or f"(docs/{name})" in text("README.md")


@pytest.mark.parametrize("name", [name for name in pf.__all__ if name != "__version__"])
def test_the_api_page_gives_every_argument(name):
    public, page = getattr(pf, name), " ".join(text("api.md").split())
    if isinstance(public, type) and issubclass(public, Exception):
        assert f"`{name}`" in page
        return
    [listed] = re.findall(rf"`{name}\((.*?)\)`", page)
    parameters = inspect.signature(public.__init__ if name == "PseudoMarginal" else public).parameters.values()
    expected = [p.name for p in parameters if p.kind != p.VAR_KEYWORD and p.name not in ("self", "rng")]
    assert re.findall(r"(?:^|, )(\w+)", listed) == expected


def imports_of(layer):
    """The full names of all that a part imports, so that `from pymc_frem import network` counts too."""
    place = ROOT / "pymc_frem" / layer
    imported = set()
    for file in place.rglob("*.py") if place.is_dir() else [place.with_suffix(".py")]:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            imported |= {f"{node.module}.{a.name}" for a in node.names} if isinstance(node, ast.ImportFrom) else set()
            imported |= {alias.name for alias in node.names} if isinstance(node, ast.Import) else set()
    return imported


def test_every_folder_is_a_layer():
    assert {file.parent.name for file in (ROOT / "pymc_frem").glob("*/__init__.py")} <= set(LAYERS)


def test_tables_know_nothing_of_networks():
    assert [name for name in imports_of("tables") if name.split(".")[:2] == ["pymc_frem", "network"]] == []


def test_ci_runs_the_test_command_of_the_readme():
    [command] = re.findall(r"python -m pytest.*", text("README.md"))
    assert f"    {command}\n" in (ROOT / ".ci" / "run").read_text(encoding="utf-8")


@pytest.mark.parametrize("layer", LAYERS)
def test_a_part_imports_only_from_those_above_it(layer):
    imported = imports_of(layer)
    parts = {name.split(".")[1] for name in imported if name.startswith("pymc_frem.")}
    assert {part for part in parts if not part.startswith("_")} <= set(LAYERS[: LAYERS.index(layer) + 1])
    assert layer == "bayes" or not {name.split(".")[0] for name in imported} & {"pymc", "pytensor"}


def test_no_modules_import_each_other_in_a_circle():
    """Imports that only annotations need count too."""
    files = (ROOT / "pymc_frem").rglob("*.py")
    modules = {".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): file for file in files}
    graph = {name: set() for name in modules}
    for name, file in modules.items():
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module in modules:
                parts = {f"{node.module}.{alias.name}" for alias in node.names}
                graph[name] |= {part if part in modules else node.module for part in parts} - {name}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(modules)
