"""Which reports get an imaging trial unasked, and what a report adds to a design's work."""

from hpc_erto.job.schema import Job
from hpc_erto.planning.costs import Work
from hpc_erto.site.survey_site import Site

MOST_ELECTRODES = 72  # within these three, a trial takes up to some 15 s on two cores
MOST_CELLS = 2000
MOST_READINGS = 2500
_FEWEST_ELECTRODES = 12  # that can show three blocks
_FEWEST_READINGS = 30
DRAWING = Work("report", serial_seconds=2.5)


def gets_trial(job: Job, site: Site, readings: list[int]) -> bool:
    """Return whether a report on surveys of so many readings has a trial. That does not depend on the machine."""
    ground = job.first_scenario().ground
    cells = site.scenarios[0].model.cells
    plain = not (ground.closed or ground.given("walls", "mesh", "water", "survey", "resistivity_file"))
    line = site.layout.kind == "line" and cells.planar and not site.layout.buried.any()
    small = _FEWEST_ELECTRODES <= site.layout.count <= MOST_ELECTRODES and cells.count <= MOST_CELLS
    enough = min(readings) >= _FEWEST_READINGS and max(readings) <= MOST_READINGS
    return job.output.trial and plain and line and small and enough
