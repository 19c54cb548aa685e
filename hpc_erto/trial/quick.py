"""The trial that a line's report shows unasked: one model and one draw of the noise, where that takes seconds."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hpc_erto.compute.runtime import Runtime
from hpc_erto.compute.stage_store import StageStore
from hpc_erto.errors import NOTES, InputError
from hpc_erto.formats.result import Result
from hpc_erto.job.ground_keys import BlockKeys, GeologyKeys
from hpc_erto.job.schema import Job, TrialKeys

if TYPE_CHECKING:
    from hpc_erto.trial.simulation import Trial

# The blocks' ends along the line, and their tops and bases, as shares of its length; and their contrasts.
_BLOCKS = [((0.18, 0.30), (0.02, 0.07), 5.0), ((0.42, 0.58), (0.07, 0.15), 0.2), ((0.70, 0.82), (0.04, 0.11), 5.0)]


def three_blocks(ground: GeologyKeys, positions: np.ndarray) -> TrialKeys:
    """Return the ground with two resistive blocks and a deeper, conductive one, sized by the line's length."""
    extents = np.ptp(positions[:, :2], axis=0)
    axis = int(extents.argmax())
    length = float(np.hypot(*extents))
    blocks = [
        BlockKeys.model_validate(
            {
                "xy"[axis]: [float(positions[:, axis].min() + share * extents[axis]) for share in ends],
                "depth": [share * length for share in depths],
                "resistivity": contrast * ground.resistivity,
            }
        )
        for ends, depths, contrast in _BLOCKS
    ]
    return TrialKeys(
        resistivity=ground.resistivity, layers=ground.layers, blocks=[*ground.blocks, *blocks], circles=ground.circles
    )


def quick_trial(job: Job, result: Result, runtime: Runtime) -> "Trial | None":
    """Return the first run of the job's own [trial], or else a trial over three blocks.

    A design does not depend on its trial, so one that cannot be made is a note and no error.
    """
    from hpc_erto.trial.simulation import image_trial  # the finite elements are slow to import

    job = job.first_scenario()
    try:
        options = job.trial or three_blocks(job.ground, result.electrodes)
        first = options.model_copy(update={"seeds": options.seeds[:1], "models": options.models and 1})
        with runtime.stage("trial"):
            return image_trial(job, first, result, replace(runtime, store=StageStore()))
    except InputError as error:
        NOTES.warning("the report has no imaging trial, as %s; output.trial = false leaves it out", error)
        return None
