"""The manual's examples run, and the package keeps its shape."""

import ast
import graphlib
import re
import tomllib
from collections import Counter

import figures
import pytest
from examples import blocks, run_examples, unlike_the_page
from pages import DOCS, filled
from reference import PARTS
from support import ROOT, line

import hpc_erto
from hpc_erto.formats.summary import InversionSummary, Summary
from hpc_erto.job.reading import load_job

PAGES = sorted([*ROOT.glob("*.md"), *DOCS.glob("*.md")])
RUNNABLE = [page for page in PAGES if any(block[1] in ("sh", "python") for block in blocks(page))]
RUNNABLE.remove(DOCS / "tutorial.md")  # test_installation.py runs it from the built wheel
PACKAGE = ROOT / "hpc_erto"
MAP = (ROOT / "docs/architecture.md").read_text()
LAYERS = re.findall(r"^\| `(\w+)/` \|", MAP, re.MULTILINE)


@pytest.mark.long
@pytest.mark.parametrize("page", RUNNABLE, ids=lambda page: page.name)
def test_examples_run_and_print_what_is_shown(page, tmp_path):
    assert unlike_the_page(page, tmp_path, run_examples(page, tmp_path)) == []


def test_the_manuals_jobs_are_valid():
    jobs = [tomllib.loads(block[2]) for page in PAGES for block in blocks(page) if block[1] == "toml"]
    assert len([load_job(line() | sections) for sections in jobs]) > 10


@pytest.mark.parametrize("page", PARTS)
def test_the_reference_is_that_of_the_code(page):
    name, text = PARTS[page]
    assert (DOCS / page).read_text() == filled(DOCS / page, {name: text()}), "run `make reference`"


@pytest.mark.parametrize(("keys", "page"), [(Summary, "results.md"), (InversionSummary, "inversion.md")])
def test_every_summary_key_is_documented(keys, page):
    text = (DOCS / page).read_text()
    assert [key for key in keys.__annotations__ if f"`{key}`" not in text] == []


@pytest.mark.parametrize("page", figures.PAGES, ids=lambda page: page.name)
def test_the_manuals_figures_are_the_benchmarks(page):
    assert page.read_text() == filled(page, figures.tables_of(page)), "run `make figures`"


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)# ]+)", page.read_text())]
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_citation_is_of_this_version():
    assert f"version: {hpc_erto.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def imported_by(path):
    """Whatever a file imports, by any kind of statement or by name, inside functions too."""
    names = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, path
            names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            names |= {argument.value for argument in node.args if isinstance(argument, ast.Constant)}
    return names


@pytest.mark.parametrize("statement", ["import a.b", "import a.b as c", "from a import b", "import_module('a.b')"])
def test_every_kind_of_import_is_seen(tmp_path, statement):
    (tmp_path / "module.py").write_text(f"def late():\n    {statement}")
    assert "a.b" in imported_by(tmp_path / "module.py")


def test_one_folder_knows_of_devices_threads_and_ranks():
    libraries = {"mpi4py", "petsc4py", "cupy", "cupyx", "threading", "threadpoolctl", "concurrent", "multiprocessing"}
    knowing = [
        path for path in PACKAGE.glob("**/*.py") if libraries & {name.split(".")[0] for name in imported_by(path)}
    ]
    assert {path.relative_to(PACKAGE).parts[0] for path in knowing} == {"compute"}


def imports():
    """Each module's imports from the package."""
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("hpc_erto/**/*.py")}
    found = {}
    for name, path in modules.items():
        found[name] = imported_by(path) & modules.keys()
    return found


def test_imports_run_one_way_and_in_no_circle():
    graph = imports()
    for name, imported in graph.items():
        if (layer := name.split(".")[1]) in LAYERS:
            allowed = {*LAYERS[: LAYERS.index(layer) + 1], "errors"}
            if layer == "subcommands":
                allowed.add("api")
            assert {module.split(".")[1] for module in imported} <= allowed, name
    graphlib.TopologicalSorter(graph).prepare()
    assert not any("hpc_erto.search" in module for name in graph if ".formats." in name for module in graph[name])
    assert len(list(ROOT.glob("hpc_erto/*.py"))) <= 7


def test_the_map_has_every_folder():
    assert sorted(LAYERS) == sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))


def test_the_maps_paths_exist():
    paths = re.findall(r"`([\w/]+(?:\.py|/))`", MAP.replace("`hpc_erto/`", ""))
    assert len(paths) > len(LAYERS)
    assert [path for path in paths if not (PACKAGE / path).exists()] == []


def test_equations_are_where_the_map_says():
    rows = re.findall(r"\| `([\w/]+\.py)`[^|]*\| `(\w+)` \|$", MAP, re.MULTILINE)
    assert len(rows) > 20
    for path, name in rows:
        assert re.search(rf"(def|class) {name}\b", (PACKAGE / path).read_text()), (path, name)


def test_no_folder_is_crowded():
    files = Counter(path.parent for path in PACKAGE.glob("**/*.py"))
    assert [folder.name for folder, count in files.items() if count > 18] == []


def test_no_class_name_means_two_things():
    statements = [node for path in PACKAGE.glob("**/*.py") for node in ast.parse(path.read_text()).body]
    names = Counter(node.name for node in statements if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []
