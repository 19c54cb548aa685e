import re
import shutil

import numpy as np
import pytest
from support import commands, from_file, grid, line, run

from hpc_erto.formats.result import read_result
from hpc_erto.report.drawing import PlotGrid, log_ticks
from hpc_erto.report.page import rebuild
from hpc_erto.report.terminal import describe_summary

MARKUP = '</title><script>document.title="run"</script><img src="http://127.0.0.1:9/x"> {{ 7*7 }} $\\bad$'


@pytest.mark.long
@pytest.mark.parametrize(
    "job",
    [
        grid() | {"target": {"boxes": [{"x": [1.0, 3.0], "depth": [0.0, 1.0]}]}},
        line(4, electrodes={"boreholes": [{"x": 0.0, "count": 6}, {"x": 3.0, "count": 6}]}),
        line(candidates={"arrays": ["pole-pole"]}),
        line(4, design={"measurements": 1}, model={"layers": 1}),
    ],
    ids=["grid", "cross-hole", "poles", "one array"],
)
def test_report_is_rebuilt_from_the_result_alone(design, tmp_path, job):
    summary = design(job)
    shutil.copy(summary["folder"] / "result.h5", tmp_path)
    page = rebuild([tmp_path], None).read_text()
    assert (
        page.count("data:image/png") == len(list(tmp_path.glob("figures/*.png"))) == 11 + ("boreholes" not in str(job))
    )
    assert f"= {summary['relative_resolution']:.3f}" in page[: page.index("<table")]
    assert "<td></td>" not in page


@pytest.mark.parametrize(
    ("objective", "own", "other"), [("error", "expected error", "S_r"), ("resolution", "S_r", "expected RMS error")]
)
def test_the_jobs_own_objective_comes_first_in_a_full_table(design, objective, own, other):
    summary = design(commands(line(), 12, model="syscal"), design__objective=objective)
    first, details = describe_summary(summary).split("Details:")
    assert other not in first
    assert "rank" not in first
    assert other in details
    headings, *rows = (re.split(" {2,}", row) for row in first.split("\n\n")[1].splitlines())
    assert headings == ["", own, "time", "injections", "arrays"]
    assert [len(row) for row in rows] == [5] * (2 + len(summary["conventional_by_array"]))


def test_a_short_logarithmic_scale_has_ticks():
    assert log_ticks(28.2, 31.9) == pytest.approx([28.8, 29.6, 30.4, 31.2])
    assert log_ticks(18, 550) == [20, 50, 100, 200, 500]


@pytest.mark.long
def test_several_results_on_one_page(design, tmp_path):
    folders = [design(line(), design__electrode_penalty=beta)["folder"] for beta in (0.0, 5.0)]
    assert run("report", *folders, "-o", tmp_path / "sweep.html").returncode == 0
    page = (tmp_path / "sweep.html").read_text()
    assert all(text in page for text in ("design.electrode_penalty = 5", folders[0].name, folders[1].name))


@pytest.mark.system
def test_page_loads_offline_and_markup_stays_text(design):
    from playwright.sync_api import sync_playwright

    address = (design(line(output={"title": MARKUP}), output__report=True)["folder"] / "report.html").as_uri()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_context(offline=True).new_page()
        requests = []
        complaints = []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(address)
        assert page.title() == page.inner_text("h1") == MARKUP
        assert page.locator("script").count() == 0
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 500)") == [True] * 14
        page.set_viewport_size({"width": 360, "height": 740})
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert page.evaluate("document.images[0].y < document.querySelector('.answer').offsetTop")
        assert [url for url in requests if not url.startswith("data:")] == [address]
        assert complaints == []


def test_a_level_ring_is_drawn_in_its_own_x_and_y(design, tmp_path):
    angles = 2 * np.pi * np.arange(8) / 8
    ring = np.column_stack([3 + np.cos(angles), 7 + np.sin(angles), 1.5 + 0 * angles])
    job = from_file(tmp_path / "ring.csv", ring, ground={"closed": True}, design={"measurements": 10})
    drawn = PlotGrid.of_cells(read_result(design(job)["folder"]))
    assert (drawn.x_label, drawn.z_label) == ("x (m)", "y (m)")
    assert drawn.electrodes[:, ::2] == pytest.approx(ring[:, :2], abs=1e-5)
