"""What a report adds to a design's time. The line of 72 is the largest that gets an imaging trial unasked."""

import numpy as np
from harness import design, job, machine, warm_up
from records import record

CASES = {
    "`line48_syscal`": ("line48_syscal", []),
    "that with 72 electrodes and 250 injections": (
        "line48_syscal",
        ["electrodes.line={ count = 72, spacing = 1.0 }", "design.injections=250"],
    ),
    "`grid21x8_syscal`": ("grid21x8_syscal", []),
}
CHOICES = [["output.report=false"], ["output.report=true", "output.trial=false"], ["output.report=true"]]

if __name__ == "__main__":
    warm_up()
    rows = []
    for case, (name, settings) in CASES.items():
        seconds = [[design(job(name), *settings, *choice)["wall"] for choice in CHOICES] for _ in range(3)]
        rows.append([case, *(f"{median:.1f}" for median in np.median(seconds, axis=0)), f"{machine()[0] / 1e9:.0f}"])
    record("report", ["time (s)", "no report", "a report without a trial", "the default report", "GFLOP/s"], rows)
