"""What summary.json holds. docs/results.md gives the meanings, and `run.summary` fills it in."""

from typing import Any, NotRequired, TypedDict

MOST_REPEATS = 100  # times that a conventional survey is measured to draw level, before it is said not to


class SurveyFigures(TypedDict):
    """The figures of any survey."""

    measurements: int
    electrodes_used: int
    mean_resolution: float
    relative_resolution: float
    median_geometric_factor: float | None


class KindFigures(SurveyFigures):
    """The figures of the conventional survey of one kind of array."""

    expected_error: NotRequired[float]  # where that is the objective
    from_subspace: NotRequired[bool]  # the objective's figures are the search's estimates
    injections: NotRequired[int]  # format version 2 lacks this and the next
    survey_seconds: NotRequired[float]


class Trusted(TypedDict):
    """How much of an image can be trusted. One of the two is None."""

    trusted_depth: float | None  # metres
    trusted_share: float | None  # of the volume between boreholes, or of a closed body


class ConventionalFigures(SurveyFigures, Trusted):
    """The figures of the conventional survey that a sequence is compared with."""

    arrays: list[str]
    expected_error: float
    injections: int
    survey_seconds: float
    unstable_readings: int
    seconds_for_same_image: NotRequired[float | None]  # of a design's comparison; None if it never gets there
    repeats_for_same_image: NotRequired[float | None]  # times that it measures each array in those seconds


class ScenarioFigures(TypedDict):
    weight: float
    mean_resolution: float
    relative_resolution: float
    expected_error: float
    conventional_relative_resolution: float
    conventional_expected_error: float


class GroundAssumed(TypedDict):
    """What was taken for granted of the site. Lengths are in metres."""

    surface: str
    buried: int
    spacing: float
    closed: bool
    up: str
    remote_current: list[float] | None  # None at infinity
    remote_potential: list[float] | None
    water_level: float | None
    submerged: int
    shared_places: int


class FitFigures(TypedDict):
    """How well an image fits its data."""

    chi_squared: float  # without the outliers
    fitted: bool
    fault: str | None  # why not
    iterations: int
    settled: bool
    readings: int
    outliers: int
    suspects: dict[str, str]  # electrodes by their numbers, with the reason
    median_misfit: float  # as a fraction of the readings
    noise: dict[str, float]
    prior: dict[str, Any]
    misplacement: float  # metres
    estimated: list[str]  # those keys of the three that the job left open


class InversionSummary(FitFigures, Trusted):
    """What `invert` returns, and its summary.json holds."""

    sharp: bool  # it has the sharp prior
    expected_error: float
    resistivity: dict[str, float]  # the lowest, median and highest of the cells that count
    electrodes: int
    cells: int
    elements: int
    layout: str
    physics: str
    ground: GroundAssumed
    identity: dict[str, str]  # what decides the result
    ranks: int
    threads: int
    device: str
    solver: str
    peak_memory_bytes: int
    seconds: dict[str, float]


class SequenceFigures(SurveyFigures, Trusted):
    """What `design` and `evaluate` both say of a sequence."""

    electrodes: int
    cells: int
    candidates: int
    mean_resolution_comprehensive: float
    comprehensive: str
    relative_resolution_error: float | None
    expected_error: float
    prior: dict[str, Any]
    scenarios: dict[str, ScenarioFigures]
    conventional: ConventionalFigures
    conventional_by_array: dict[str, KindFigures]
    objective: str
    layout: str
    ground: GroundAssumed
    last_survey: NotRequired[FitFigures]  # of ground.survey
    physics: str
    candidate_set: str
    damping: float
    noise: dict[str, float] | None
    current: float | None
    seconds_per_injection: float
    timing_note: str | None  # what is assumed of it, unless the job states or calibrates it
    mirror_planes: int
    ranks: int
    nodes: int
    threads: int
    solver: str
    device: str
    readings: int
    injections: int
    survey_seconds: float
    beyond_factor_limit: int
    unstable_readings: int  # that real ground may turn negative
    seconds: dict[str, float]


class Evaluation(SequenceFigures):
    readings_on_failed_electrodes: int


class RankCounts(TypedDict):
    node: int
    cpu_seconds: float  # without its waiting
    collective_calls: int
    peak_memory_bytes: int


class Health(TypedDict):
    """What `health` says of a measured cycle. Electrodes are given by their numbers."""

    failed: dict[str, str]  # with the reason
    failing: dict[str, str]
    judged_by: list[str]  # what the cycle has that can show a failing electrode, besides its values
    noise: dict[str, float]
    expected_error: float  # of the cycle's readings
    loss_of_electrode: dict[str, dict[str, float]]
    loss_of_cable: dict[str, dict[str, float]]


class CycleFindings(Health):
    """What `adapt` finds in a measured cycle. Readings are given by their four electrodes' numbers."""

    cycle: int  # counted from 1 in each folder
    file: str
    changed: bool  # in some part of the ground, beyond the uniform change
    evidence: float
    largest_change: float  # this and the next two are of ln ρ since the baseline
    change_range: list[float]  # the lowest and the highest
    uniform_change: float
    fitted: bool
    fault: str | None  # why not
    chi_squared: float
    noise_of_change: dict[str, float]  # of a reading over its reference, against which that is
    readings: int  # distinct ones that the change rests on
    outliers: list[str]
    wrong_sign: list[str]
    missing: list[str]


class Adaptation(CycleFindings):
    """What `adapt` has found, and what it has done about it."""

    repeated: bool  # the file was already in the record, and the findings are the last cycle's
    sequence_changed: bool
    aimed: bool  # it was changed to follow the change
    core_readings: int
    new_readings: int
    reference_error: float | None
    baseline_outliers: int


class Summary(SequenceFigures):
    """What `design` returns, and summary.json holds."""

    stable: bool  # the search kept to stable candidates
    relative_resolution_bound: float | None
    expected_error_bound: float | None
    bound_note: str
    method: str
    engine: str
    search_reach: float | None
    rounds: int
    peak_memory_bytes: int
    by_rank: list[RankCounts]
    device_note: str | None
    subspace_rank: int
    critical_path: NotRequired[dict[str, float]]  # seconds by stage, where each rank has one thread
    work: dict[str, float]
    channels: int
    channel_use: float
    polarisation_exceptions: int
    electrodes_to_install: list[int]
    lengthened: NotRequired[dict[str, float]]  # the time and the figures of the outlook's longest design
    by_time: NotRequired[dict[str, float]]
    baseline_times: NotRequired[float]  # as long as this one is the sequence in the folder `baseline`
    adaptation: NotRequired[Adaptation]
    roll_along: NotRequired[dict[str, Any]]
