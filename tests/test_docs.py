"""The manual's examples run, and the package keeps its shape."""

import ast
import graphlib
import os
import re
import subprocess
import sys
import tomllib
from collections import Counter
from pathlib import Path

import pytest
from support import JOBS, ROOT, line

from hpc_erto.job import ground_keys, schema
from hpc_erto.job.reading import load_job

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKAGE = ROOT / "hpc_erto"
MAP = (ROOT / "docs/architecture.md").read_text()
LAYERS = re.findall(r"^\| `(\w+)/` \|", MAP, re.MULTILINE)


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.long
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_examples(page, tmp_path):
    """`sh` and `python` blocks run in order. A block that starts with a file's name in a comment is that file.

    Other `toml` blocks must be valid job sections. `console` blocks need a cluster or take minutes, and are not run.
    """
    (tmp_path / "jobs").symlink_to(JOBS)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    for language, text in blocks(page):
        if name := re.match(r"# (\S+\.\w+)\n", text):
            (tmp_path / name[1]).write_text(text)
        elif language == "toml":
            sections = tomllib.loads(text)
            assert load_job(line() | sections)
        elif language in ("sh", "python"):
            program = ["bash", "-ec"] if language == "sh" else [sys.executable, "-c"]
            done = subprocess.run([*program, text], cwd=tmp_path, env=environment, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr


def test_every_job_key_is_documented():
    text = (ROOT / "docs/job.md").read_text()
    keys = {
        key
        for section in (vars(schema) | vars(ground_keys)).values()
        if isinstance(section, type) and issubclass(section, schema.Section)
        for key in section.model_fields
    }
    assert [key for key in keys if not re.search(rf"[`\[{{ ]{key}[`\], ]", text)] == []


def test_links_lead_somewhere():
    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^)#]+)", page.read_text())]
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def imports():
    """Each module's imports from the package, those inside functions included."""
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in ROOT.glob("hpc_erto/**/*.py")}
    found = {}
    for name, path in modules.items():
        nodes = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        assert path.name == "mpi.py" or not any(node.module.startswith("mpi4py") for node in nodes)
        named = {f"{node.module}.{alias.name}" for node in nodes for alias in node.names}
        found[name] = (named | {node.module for node in nodes}) & modules.keys()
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
