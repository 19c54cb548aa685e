"""The job's [data]."""

from typing import Annotated, Literal

from hpc_erto.formats.values import Factor
from hpc_erto.job.kinds import ANY_CASE
from hpc_erto.job.section import Section


class DataKeys(Section):
    """These keys settle what a file of readings leaves open. You need one only where a refusal names it."""

    factor: Annotated[Factor, ANY_CASE] | None = None
    """A file's apparent resistivities were found with [this geometric factor](formats.md#values), if it has neither
    resistances nor k.

    Default: that of the format's own program
    """
    match: Annotated[Literal["position", "number", "address"], ANY_CASE] | None = None
    """A file's electrodes are the job's [at the same places, or of the same numbers](formats.md#whose-electrodes), or
    its numbers are switch addresses.

    Default: whichever fits
    """
