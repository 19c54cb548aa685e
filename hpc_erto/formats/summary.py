"""What summary.json holds. docs/commands.md gives the meanings, and `run.summary` fills it in."""

from typing import NotRequired, TypedDict


class SurveyFigures(TypedDict):
    measurements: int
    electrodes_used: int
    mean_resolution: float
    relative_resolution: float
    median_geometric_factor: float | None


class ConventionalFigures(SurveyFigures):
    arrays: list[str]
    injections: NotRequired[int]  # of a design's comparison, not an evaluation's
    survey_seconds: NotRequired[float]


class GroundAssumed(TypedDict):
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


class Assessment(SurveyFigures):
    """What `design` and `evaluate` both say of a sequence."""

    electrodes: int
    cells: int
    candidates: int
    candidates_exact: bool
    mean_resolution_comprehensive: float
    comprehensive: str
    relative_resolution_error: float | None
    relative_resolution_bound: float | None
    conventional: ConventionalFigures
    conventional_by_array: dict[str, SurveyFigures]
    layout: str
    ground: GroundAssumed
    physics: str
    candidate_set: str
    damping: float
    noise: dict[str, float] | None
    mirror_planes: int
    ranks: int
    nodes: int
    threads: int
    solver: str
    device: str
    readings: int
    beyond_factor_limit: int
    seconds: dict[str, float]


class Evaluation(Assessment):
    readings_on_failed_electrodes: int


class RankCounts(TypedDict):
    node: int
    flops: float
    flops_alone: float
    bytes_sent: float
    peak_memory_bytes: int


class Summary(Assessment):
    bound_note: str
    method: str
    engine: str
    search_reach: float | None
    rounds: int
    peak_memory_bytes: int
    by_rank: list[RankCounts]
    device_note: str | None
    subspace_rank: int
    work: dict[str, float]
    injections: int
    channels: int
    channel_use: float
    survey_seconds: float
    polarisation_exceptions: int
    electrodes_to_install: list[int]
    roll_along: NotRequired[dict[str, int]]
