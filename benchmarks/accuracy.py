"""The finite elements' errors, as the tests measure them."""

import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

from harness import ROOT
from records import record

TESTS = [
    "tests/physics/finite_elements/test_finite_elements.py",
    "tests/site/test_ground.py",
    "tests/inversion/test_algebra.py",
]


def record_errors(report: Path) -> None:
    worst: dict[str, list[float]] = {}
    for entry in ElementTree.parse(report).iter("property"):
        name = entry.attrib["name"]
        values = [float(word) for word in entry.attrib["value"].split()]
        worst[name] = max(values, worst.get(name, values))
    rows = [[name, f"{100 * error:.2f}", f"{100 * limit:g}"] for name, (error, limit) in sorted(worst.items())]
    record("accuracy", ["", "largest error (%)", "the tests' limit"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        options = ["-q", "-m", "", "-o", "junit_family=legacy", f"--junitxml={folder}/tests.xml"]
        subprocess.run([sys.executable, "-m", "pytest", *options, *TESTS], cwd=ROOT, check=True)
        record_errors(Path(folder, "tests.xml"))
