"""The job as the user typed it, with keys left open.

`make reference` writes docs/job.md from these types and docstrings, so they are Markdown for users. A last paragraph
that begins "Default:" says what a key that is left open comes to.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from hpc_erto.candidates.families import FAMILIES
from hpc_erto.field.instruments import INSTRUMENTS, Chaining
from hpc_erto.field.ordering import USUAL_GAP
from hpc_erto.job.data_keys import DataKeys
from hpc_erto.job.ground_keys import BoxKeys, GeologyKeys, GroundKeys, PolygonKeys
from hpc_erto.job.kinds import (
    ANY_CASE,
    MAX_ELECTRODES,
    METRES,
    Coordinate,
    Count,
    File,
    Fraction,
    Length,
    Number,
    Point,
    Positive,
    Unit,
    named_in,
)
from hpc_erto.job.section import Section
from hpc_erto.search.methods.registry import METHODS

MAX_SCENARIOS = 32


class LineKeys(Section):
    """A line starts at the origin and runs along x."""

    count: Annotated[int, Field(ge=4, le=MAX_ELECTRODES)]
    """This is the number of electrodes."""
    spacing: Length = 1.0
    """This is the distance between neighbouring electrodes."""


class GridKeys(Section):
    """A grid's electrodes are numbered along x first."""

    nx: Number
    """This is the number of electrodes on each line."""
    ny: Number
    """This is the number of lines."""
    dx: Length = 1.0
    """This is the distance between electrodes along a line."""
    dy: Length = 1.0
    """This is the distance between lines."""


class BoreholeKeys(Section):
    """A borehole is upright, and its electrodes are numbered downwards."""

    x: Coordinate
    """This is the hole's place along x."""
    y: Coordinate = 0.0
    """This is the hole's place along y."""
    count: Number
    """This is the number of its electrodes."""
    spacing: Length = 1.0
    """This is the distance between them."""
    top: Annotated[float, Field(ge=0, le=1e5), METRES] | None = None
    """This is the depth of the first one.

    Default: one spacing
    """


class ElectrodeKeys(Section):
    """Give a line, a grid, a file, or boreholes, which may also join a line or a grid.

    Lines, grids and boreholes are recognised in a file at any position and angle, with gaps or a stray electrode.
    Positions within 2 mm (but at least 0.12 % and at most 0.4 % of *a*) of an even grid are designed as that grid.
    Half-space geometric factors are still written for the coordinates as given.
    """

    line: LineKeys | None = None
    """The electrodes stand evenly along a line."""
    grid: GridKeys | None = None
    """The electrodes stand on an even grid."""
    file: File | None = None
    """The electrodes are those of any [readable file](formats.md) with coordinates. They count from 1 in its order, or
    in the order of its own numbers.
    """
    boreholes: list[BoreholeKeys] = []
    """The electrodes are in these holes, and are numbered after any line or grid."""
    buried: bool | None = None
    """This says whether low electrodes are buried, [where the file leaves it open](ground.md#what-is-assumed).

    Default: as the file shows
    """
    scale: Positive = 1.0
    """The coordinates are multiplied by this. An ABEM spread, which is in spacings, needs it."""
    along_slope: bool | None = None
    """Where level electrodes are [laid onto](ground.md#terrain) `ground.topography`, their x is the distance along the
    ground.

    Default: true for a line in a file that has readings
    """
    up: Annotated[Literal["z", "y"], ANY_CASE] | None = None
    """This axis of the file points up. Give `"y"` for a section in x and y.

    Default: `"z"`
    """
    coordinates: Annotated[Literal["metres", "degrees"], ANY_CASE] | None = None
    """With `"degrees"`, the file's x and y are longitude and latitude.

    Default: `"metres"`
    """
    listed_remotes: Annotated[list[Number], Field(max_length=2)] | None = None
    """These electrodes of the file are remotes, the current one first. Give `[]` to say that none is.

    Default: as the file shows
    """
    failed: list[Number] = []
    """The electrodes of these numbers are left out."""
    current_only: list[Number] = []
    """These electrodes [only carry current](field.md#commands-and-reciprocals)."""
    potential_only: list[Number] = []
    """These electrodes only measure potential."""
    separate_cables: bool = False
    """Current and potential never share a cable. The cables are the file's, or else the lines and holes."""
    remote_current: Point | None = None
    """The current remote stands at this `[x, y, z]`.

    Default: at infinity
    """
    remote_potential: Point | None = None
    """The potential remote stands at this `[x, y, z]`.

    Default: at infinity
    """

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self.exclusive("line", "grid", "file", required=not self.boreholes)
        self.exclusive("file", "boreholes")
        if both := set(self.current_only) & set(self.potential_only):
            raise ValueError(f"electrode {min(both)} is both current_only and potential_only")
        if not self.file and (idle := self.given("up", "coordinates", "listed_remotes")):
            raise ValueError(f"{idle[0]} says how to read electrodes.file, and has no effect without one")
        return self


class ModelKeys(Section):
    """The model is the grid of cells whose resistivities the survey should find. Where three defaults are given, they
    are for a line, a grid and boreholes.
    """

    cell_size: Length | None = None
    """This is a cell's width. The default grows to a multiple of *a* where the model would have more than some 6,000 to
    12,000 cells.

    Default: *a*
    """
    padding: Annotated[float, Field(ge=0, le=1e6), METRES] | None = None
    """The model reaches this far beyond the electrodes. If it is given, the cells' edges start that far before the
    first electrode.

    Default: 0, 4 and 2 cells, or up to a tank's walls; more to hold the target
    """
    layers: Annotated[int, Field(ge=1, le=1000)] | None = None
    """This is the number of layers of cells.

    Default: enough for 0.3 of a line's length, 0.25 of a grid's, 2 *a* below the deepest electrode, and the target
    """
    first_layer: Length | None = None
    """This is the thickness of the top layer.

    Default: 0.3 *a*, 0.5 *a* and *a*
    """
    layer_growth: Annotated[float, Field(ge=1, le=3)] | None = None
    """Each layer is this many times as thick as the one above.

    Default: 1.1, 1.1 and 1
    """
    damping: Annotated[Annotated[float, Field(ge=1e-9, le=1e6)] | Literal["auto"], ANY_CASE] = 0.001
    """This is λ in the [resolution](theory.md#resolution). With `"auto"`, all candidates together give the lowest layer
    under the electrodes a mean resolution of 0.05.
    """
    constraint: Annotated[Literal["damping", "roughness"], ANY_CASE] = "damping"
    """The resolution is that of an inversion which damps each cell, or which keeps the differences between neighbours
    small.
    """
    dimensions: Literal[2, 3] | None = None
    """With 2 the model is a section that is endless along strike, and with 3 it is a volume.

    Default: 2 if the electrodes are in one upright plane, and [nothing changes across it](ground.md#sections)
    """


class CandidateKeys(Section):
    """The candidates are the arrays that a design is chosen from."""

    set: Annotated[str, ANY_CASE, named_in(FAMILIES)] | None = None
    """This names the [family of arrays](methods.md#candidate-sets).

    Default: inline on a line, restricted on a grid, cross-hole with buried electrodes, otherwise complete
    """
    arrays: Annotated[
        list[Annotated[Literal["four-electrode", "pole-dipole", "pole-pole"], ANY_CASE]], Field(min_length=1)
    ] = ["four-electrode"]
    """The candidates are of these kinds. The pole arrays need remotes."""
    max_dipole_n: Annotated[float, Field(gt=0, le=1000)] | None = None
    """No array has a larger geometric factor than a dipole-dipole array with this n. Ties are kept.

    Default: 8
    """
    max_geometric_factor: Annotated[Positive, METRES] | None = None
    """This states the same limit directly, in place of `max_dipole_n`."""
    max_geometric_error: Annotated[float, Field(gt=0, allow_inf_nan=True), Unit("1/m")] | None = None
    """This limits the relative error of the geometric factor for each metre that an electrode is misplaced. Give `inf`
    for no limit.

    Default: 5 / *a*
    """
    gamma: bool | None = None
    """Arrays whose dipoles interleave are kept.

    Default: true for cross-hole and in closed bodies, and for complete if the job names that set
    """
    reach: Length | None = None
    """No two electrodes of an array are farther apart than this."""
    reach_lines: Number | None = None
    """An array spans at most this many adjacent lines or holes."""
    measured_pairs: File | None = None
    """Only arrays that can be [superposed](formats.md#pole-pole-data) from this file of pole-pole data are candidates.
    """
    file: File | None = None
    """The arrays of this sequence or survey are the only candidates, within only the limits that the job states. The
    design shortens it, and is compared with it evenly thinned.
    """

    @model_validator(mode="after")
    def _one_limit(self) -> Self:
        self.exclusive("max_dipole_n", "max_geometric_factor")
        return self


class TargetKeys(Section):
    """A target is the part of the ground that matters. A cell belongs to it if its centre does, and the model grows to
    hold all of it.
    """

    boxes: list[BoxKeys] = []
    """These boxes belong to the target."""
    polygons: list[PolygonKeys] = []
    """These polygons belong to the target."""
    file: File | None = None
    """This table has x, y, z or depth, and a weight or a change; or it has one weight for each cell."""
    outside: Fraction = 1e-12
    """This is the weight of every other cell."""

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not self.given("boxes", "polygons", "file"):
            raise ValueError("a target needs boxes, polygons or a file")
        return self


class NoiseKeys(Section):
    """A resistance R has the error a + b R. Without this table, a design takes the
    [instrument's](field.md#current-and-noise), or none, and `invert` estimates it.
    """

    a: Annotated[float, Field(ge=0), Unit("Ω")] | None = None
    """This part of the error does not depend on the reading.

    Default: 0
    """
    b: Fraction | None = None
    """This is the error as a fraction of the reading.

    Default: 0
    """
    file: File | None = None
    """The noise is fitted to the normal and reciprocal readings of this file."""

    @model_validator(mode="after")
    def _given_or_fitted(self) -> Self:
        self.exclusive("a", "file")
        self.exclusive("b", "file")
        if not (self.a or self.b or self.file):
            raise ValueError("give a (ohm) or b (a fraction) above zero, or a file of normal and reciprocal readings")
        return self


class BaseKeys(Section):
    """The base is the arrays that stay in the design. Its keys add up."""

    dipole_dipole: Annotated[int, Field(ge=0, le=1000)] | None = None
    """The base holds the dipole-dipole arrays up to this n."""
    electrodes: list[Number] = []
    """It holds every candidate on these electrodes."""
    file: File | None = None
    """It holds the readings of this file. With failed electrodes and no budget, the file's size is the budget."""


class DesignKeys(Section):
    """Give one [budget](field.md#budgets): `minutes`, `injections`, `measurements` or `relative_resolution`."""

    measurements: Count | None = None
    """The design has this many arrays, to within one group of mirror images."""
    relative_resolution: Annotated[float, Field(gt=0, lt=1)] | None = None
    """The design grows until it has this S_r."""
    injections: Count | None = None
    """The design has this many commands, besides any for reciprocals."""
    minutes: Annotated[float, Field(gt=0, le=1e6), Unit("min")] | None = None
    """The survey takes no longer than this, with its base and its reciprocals."""
    objective: Annotated[Literal["resolution", "error"], ANY_CASE] = "resolution"
    """The design has the highest [S_r](theory.md#resolution), or the least [expected error](theory.md#expected-error).
    We recommend `"error"` for the field.
    """
    method: Annotated[str, ANY_CASE, named_in(METHODS)] = "exchange"
    """This names the [selection method](methods.md#selection-methods)."""
    base: BaseKeys | None = None
    """These arrays stay in the design.

    Default: `{ dipole_dipole = 6 }` for the published methods
    """
    bound: bool = False
    """The summary then [bounds](theory.md#the-bound) what any design of this budget could reach."""
    stable: bool | None = None
    """Only [arrays that keep their sign](methods.md#stable-arrays) in real ground are chosen.

    Default: true with an `instrument.model` or the error objective
    """
    electrode_penalty: Annotated[float, Field(ge=0, le=50)] = 0.0
    """This is the exponent β, which [favours electrodes that are already in use](methods.md#few-electrodes)."""
    max_electrodes: Annotated[int, Field(ge=4)] | None = None
    """The design uses no more electrodes than this."""
    step: Fraction = 0.05
    """A published method grows the design by this share in each iteration. With 0 it adds one group of mirror images at
    a time.
    """
    cosine_limit: Annotated[Annotated[float, Field(gt=0, le=1)] | Literal["current"], ANY_CASE] | None = None
    """A published method skips an array that is more like one just added than this. `"current"` takes the design's S_r
    so far.

    Default: the method's own
    """
    normalisation: Annotated[Literal["comprehensive", "current"], ANY_CASE] = "comprehensive"
    """Compare R divides each cell's gain by its resolution from all candidates, or from the design so far."""
    switch: Annotated[Fraction | Literal["stall"], ANY_CASE] | None = None
    """A method of two stages changes after this share of its iterations, or when it stalls.

    Default: the method's own
    """
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    """This seeds the random methods."""
    symmetry: bool = True
    """With false, the design of a symmetric site may be lopsided, at up to 16 times the work."""
    exchange_rounds: Annotated[int, Field(ge=0, le=1000)] | None = None
    """This limits the rounds of exchange; for a budget of commands, the passes through them all.

    Default: until they gain little
    """
    rank_tolerance: Fraction | None = None
    """The search ignores eigenvalues below this times λ, and none at 0.

    Default: 0.02; 0.0001 for the published methods; about 1 where Rc is estimated
    """
    effort: Annotated[float, Field(ge=0.25, le=64)] = 1.0
    """A search for commands tries this many times as many current dipoles."""
    search_reach: Annotated[float, Field(gt=0, allow_inf_nan=True), METRES] | None = None
    """The [pairs engine](methods.md#two-engines) searches current and potential electrodes up to this far apart. Give
    `inf` for all.

    Default: all, up to 170,000 pairs
    """

    @model_validator(mode="after")
    def _one_budget(self) -> Self:
        self.exclusive("measurements", "relative_resolution", "injections", "minutes")
        if self.given("injections", "minutes") and not METHODS[self.method].by_scans:
            raise ValueError(
                f"a budget of injections or minutes needs method 'exchange' or 'greedy', not '{self.method}'"
            )
        if self.objective == "error" and METHODS[self.method].published:
            raise ValueError(f"method '{self.method}' is defined for objective = 'resolution' only")
        if self.objective == "error" and self.relative_resolution:
            raise ValueError("objective = 'error' needs a budget of minutes, injections or measurements")
        return self


class InstrumentKeys(Section):
    """[Instruments and field time](field.md) has each model's own values, and where they come from."""

    model: Annotated[str, ANY_CASE, named_in(INSTRUMENTS)] | None = None
    """This names the instrument."""
    channels: Annotated[int, Field(ge=1, le=256)] | None = None
    """This many channels are used.

    Default: the model's, or 1
    """
    chaining: Annotated[Chaining, ANY_CASE] | None = None
    """One injection measures an unbroken chain of dipoles, a chain in which a link may be idle, or any dipoles.

    Default: the model's, or `"unbroken"`
    """
    max_potential_electrodes: Annotated[int, Field(ge=2, le=512)] | None = None
    """One injection measures on no more electrodes than this.

    Default: the model's
    """
    pole_pole_adapter: bool = False
    """An ABEM has the adapter that fills its channels with pole-pole readings."""
    max_commands_per_file: Count | None = None
    """The instrument's file, and `csv`, are split into parts of this many commands.

    Default: the model's
    """
    reciprocals: Fraction = 0.0
    """This share of the readings is measured both ways: within a budget of minutes, and beyond any other."""
    polarisation_gap: Annotated[int, Field(ge=0, le=100)] = USUAL_GAP
    """This many commands lie between an electrode's use for current and its next use for potential."""
    seconds_per_injection: Annotated[Positive, Unit("s")] = 3.0
    """An injection with one stack takes this long.

    Default: the model's, or 3
    """
    addresses: File | None = None
    """This table has each electrode's number, its [switch address](formats.md#numbers-and-addresses), and optionally
    its cable.
    """
    calibration: File | None = None
    """The times, currents and contacts come from this [earlier survey](field.md#calibration) with time stamps."""
    contact_resistance: Annotated[Positive | File, Unit("Ω")] | None = None
    """This is the resistance at each electrode, or a survey file that has them, or a table of number and contact.

    Default: 10 Ω for each Ωm of the top layer
    """
    stacks: Annotated[int, Field(ge=1, le=1000)] = 1
    """Each reading is stacked this many times."""
    seconds_per_stack: Annotated[Positive, Unit("s")] | None = None
    """Each stack after the first takes this long.

    Default: the time of an injection
    """
    max_voltage: Annotated[Positive, Unit("V")] | None = None
    """This is the transmitter's highest voltage.

    Default: the model's
    """
    max_current: Annotated[Positive, Unit("A")] | None = None
    """This is its largest current.

    Default: the model's
    """
    max_power: Annotated[Positive, Unit("W")] | None = None
    """This is its greatest power.

    Default: the model's
    """
    smallest_voltage: Annotated[Positive, Unit("V")] | None = None
    """This is the receiver's noise in one stack.

    Default: 0.0001
    """
    largest_voltage: Annotated[Positive, Unit("V")] | None = None
    """This is the most that the receiver takes.

    Default: the model's
    """


class CorrelationKeys(Section):
    """Resistivities are alike over these lengths."""

    horizontal: Length | None = None
    """This is the length across.

    Default: 1/6 of the layout's length
    """
    vertical: Length | None = None
    """This is the length downwards.

    Default: 1/19 of the layout's length
    """


class PriorKeys(Section):
    """The prior is what is [assumed of the ground](theory.md#expected-error) before the survey. `invert` estimates the
    keys that are left out.
    """

    deviation: Annotated[float, Field(ge=1e-3, le=10)] = 0.7
    """This is the standard deviation of ln ρ. At 0.7, the ground is mostly within a factor of two of what the job
    states.
    """
    correlation: CorrelationKeys = Field(default_factory=CorrelationKeys)
    """These are the lengths over which the ground is alike.

    Default: by the layout's length
    """

    @property
    def left_open(self) -> tuple[str, ...]:
        """Return those of "deviation", "horizontal" and "vertical" that the job does not state."""
        stated = {*self.model_fields_set, *self.correlation.given("horizontal", "vertical")}
        return tuple(key for key in ("deviation", "horizontal", "vertical") if key not in stated)


class ScenarioKeys(Section):
    """A [scenario](monitoring.md#scenarios) is one state of the site. A job may have 32, and then has no
    `design.bound`.
    """

    name: Annotated[str, Field(min_length=1, max_length=100)]
    """The summary and the report use this name."""
    weight: Positive = 1.0
    """The scenario counts by this weight."""
    ground: GroundKeys | None = None
    """These keys replace those of the job's `[ground]`."""
    target: TargetKeys | None = None
    """This replaces the job's `[target]`."""
    noise: NoiseKeys | None = None
    """This replaces the job's `[noise]`."""


class MonitoringKeys(Section):
    """These keys are for an installation, whose sequence [`adapt`](monitoring.md#adapting) keeps up to date."""

    core: Annotated[float, Field(gt=0, le=1)] = 0.5
    """This share of the commands is always kept."""
    aim: bool = False
    """The other commands are [designed for the change](monitoring.md#aiming) that is found."""
    baseline: Annotated[float, Field(gt=1, le=100)] | None = None
    """`design` also writes a sequence that is this many times as long, to measure once as the
    [baseline](monitoring.md#references).
    """


class RollAlongKeys(Section):
    """A [roll-along](field.md#roll-along) repeats the design as the cables move."""

    positions: Annotated[int, Field(ge=1, le=1000)]
    """The cables are laid out this many times."""
    shift: Number
    """Each time they move by this many electrodes along a line, or lines across a grid."""
    remotes_move: bool | None = None
    """Remotes that the job places move along too.

    Default: they stay, with a note
    """


class TrialKeys(GeologyKeys):
    """A [trial](inversion.md#trials) simulates both surveys over a test model, and images it."""

    noise_a: Annotated[float, Field(ge=0), Unit("Ω")] | None = None
    """The simulated noise has this part that does not depend on the reading.

    Default: 0 beside `noise_b`, otherwise that of `[noise]`
    """
    noise_b: Fraction | None = None
    """It has this fraction of the reading too.

    Default: 0 beside `noise_a`, otherwise that of `[noise]`, or 0.02
    """
    seeds: Annotated[list[Annotated[int, Field(ge=0)]], Field(min_length=1, max_length=100)] = [1]
    """Each of these seeds draws the noise once."""
    models: Annotated[int, Field(ge=2, le=1000)] | None = None
    """This many models are drawn, each with three to five more blocks.

    Default: the stated model alone
    """

    @model_validator(mode="before")
    @classmethod
    def _inverts_as_invert_does(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and (gone := sorted({"norm", "smoothing", "iterations"} & set(keys))):
            raise ValueError(f"a trial inverts as `invert` does, so remove {' and '.join(gone)}")
        return keys

    @model_validator(mode="after")
    def _exact(self) -> Self:
        if any(shape.error is not None for shape in self.shapes):
            raise ValueError("a test model is the truth, so its shapes have no error")
        return self


class ComputeKeys(Section):
    """These keys say how a job is computed. A checkpoint may be resumed with other values."""

    device: Annotated[Literal["auto", "cpu", "gpu"], ANY_CASE] = "auto"
    """This device does the dense work. With `"auto"`, that is a [GPU](clusters.md#gpu) where every rank has one."""
    solver: Annotated[Literal["auto", "scipy", "petsc"], ANY_CASE] = "auto"
    """This library factorises. With `"auto"`, that is [PETSc](clusters.md#petsc) where it proves the faster."""
    threads: Annotated[int, Field(ge=1, le=1024)] | None = None
    """Each rank runs this many threads.

    Default: its CPUs
    """
    memory_gb: Annotated[Positive, Unit("GB")] | None = None
    """A job that needs more than this on a node is refused.

    Default: what is available
    """
    checkpoint_seconds: Annotated[float, Field(ge=0), Unit("s")] = 30.0
    """A [checkpoint](clusters.md#restarts) is written this often."""
    cache: bool = True
    """Finite-element solutions are kept for later runs."""


class OutputKeys(Section):
    """These keys say what is [written](results.md). They do not change the design."""

    title: Annotated[str, Field(max_length=500)] | None = None
    """The report and the exports carry this title.

    Default: the job file's name
    """
    report: bool = True
    """The report is written, with its figures for shorter and longer surveys."""
    trial: bool = True
    """The report of a small line [shows a test model and both surveys' images](results.md#the-report)."""
    formats: list[Annotated[str, ANY_CASE]] = []
    """The sequence is written into `exports/` in these [formats](formats.md#exports)."""


class Job(Section):
    """A job is all that the user typed. Each class whose name ends in Keys is one of its tables."""

    electrodes: ElectrodeKeys
    model: ModelKeys = Field(default_factory=ModelKeys)
    ground: GroundKeys = Field(default_factory=GroundKeys)
    data: DataKeys = Field(default_factory=DataKeys)
    candidates: CandidateKeys = Field(default_factory=CandidateKeys)
    target: TargetKeys | None = None
    noise: NoiseKeys | None = None
    prior: PriorKeys = Field(default_factory=PriorKeys)
    scenarios: Annotated[list[ScenarioKeys], Field(max_length=MAX_SCENARIOS)] = []
    monitoring: MonitoringKeys = Field(default_factory=MonitoringKeys)
    design: DesignKeys = Field(default_factory=DesignKeys)
    instrument: InstrumentKeys = Field(default_factory=InstrumentKeys)
    roll_along: RollAlongKeys | None = None
    trial: TrialKeys | None = None
    compute: ComputeKeys = Field(default_factory=ComputeKeys)
    output: OutputKeys = Field(default_factory=OutputKeys)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        names = [scenario.name for scenario in self.scenarios]
        if len(set(names)) < len(names):
            raise ValueError("two scenarios have the same name")
        if len(names) > 1 and (self.design.bound or not METHODS[self.design.method].by_scans):
            raise ValueError("several scenarios need design.method 'exchange' or 'greedy', and have no design.bound")
        if any(scenario.ground and scenario.ground.survey for scenario in self.scenarios):
            raise ValueError("survey belongs in the job's own [ground]; a scenario's shapes then lie over its image")
        if self.electrodes.given("current_only", "potential_only") and "pole-pole" in self.candidates.arrays:
            raise ValueError("pole-pole candidates cannot be combined with electrodes.current_only or potential_only")
        return self

    def in_scenario(self, scenario: ScenarioKeys) -> "Job":
        """Return the job of one scenario, whose ground's keys, target and noise replace the job's own."""
        given = (
            {key: getattr(scenario.ground, key) for key in scenario.ground.model_fields_set} if scenario.ground else {}
        )
        whole: dict[str, Any] = {
            "target": scenario.target or self.target,
            "noise": scenario.noise or self.noise,
            "scenarios": [],
        }
        return self.changed("ground", **given).model_copy(update=whole)

    def first_scenario(self) -> "Job":
        """Return the job of the scenario that a report's maps show."""
        return self.in_scenario(self.scenarios[0]) if self.scenarios else self

    def changed(self, section: str, **values: Any) -> "Job":
        """Return the job with these keys of one section changed, without checking them again."""
        return self.model_copy(update={section: getattr(self, section).model_copy(update=values)})
