"""The job's [ground], and the shapes that it shares with targets and trials."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hpc_erto.job.kinds import ANY_CASE, Coordinate, File, Length, Range, Resistivity, Vertex
from hpc_erto.job.section import Section
from hpc_erto.physics import regions


class BoxKeys(Section):
    """A box has a `[low, high]` range on each axis. A range that is left out is endless."""

    x: Range | None = None
    """This is its range along x."""
    y: Range | None = None
    """This is its range along y."""
    z: Range | None = None
    """This is its range of elevations."""
    depth: Range | None = None
    """This is its range of depths below the surface."""

    def ranges(self) -> regions.Box:
        """Return the low and high metres by axis, for the axes that are given."""
        return {axis: getattr(self, axis) for axis in self.given("x", "y", "z", "depth")}


class PolygonKeys(Section):
    """A polygon is drawn in a plane, and is endless at right angles to it."""

    vertices: Annotated[list[Vertex], Field(min_length=3)]
    """These are its corners, each as two coordinates."""
    plane: Annotated[Literal["x-y", "x-depth", "x-z"], ANY_CASE] | None = None
    """These are the axes of the corners.

    Default: `"x-depth"` in a section, otherwise `"x-y"`
    """
    depth: Range | None = None
    """It is kept to this range of depths."""


LogError = Annotated[float, Field(ge=0, le=3)]


class ShapeKeys(Section):
    """A shape of the ground has a resistivity."""

    resistivity: Resistivity
    """This is its resistivity."""
    error: LogError | None = None
    """`invert` [holds it](inversion.md#what-you-know) to that, within this standard deviation of ln ρ; 0.1 is about
    10 %, and 0 holds it exactly.

    Default: the data may overrule it
    """


class LayerKeys(ShapeKeys):
    """A layer follows the surface."""

    thickness: Length
    """This is its thickness."""


class BlockKeys(ShapeKeys, BoxKeys):
    """A block is a box with a resistivity. A range that is left out is endless."""


class CircleKeys(ShapeKeys):
    """A circle is a cylinder along y or, if it has a `y`, a sphere."""

    x: Coordinate
    """This is its centre's place along x."""
    y: Coordinate | None = None
    """This is its centre's place along y."""
    depth: Coordinate
    """This is its centre's depth."""
    radius: Length
    """This is its radius."""


class LogKeys(Section):
    """A log gives the resistivities down a borehole, by its layers or in a file."""

    x: Coordinate
    """This is its place along x."""
    y: Coordinate | None = None
    """This is its place along y.

    Default: on the line
    """
    layers: list[LayerKeys] = []
    """These layers were logged, from the surface down."""
    file: File | None = None
    """This table has the columns depth and resistivity."""
    error: LogError = 0.2
    """The image keeps to it within this standard deviation of ln ρ, unless a layer has its own."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if bool(self.layers) == bool(self.file):
            raise ValueError("a log needs either layers or a file")
        return self


class WallKeys(Section):
    """The walls and the floor of a tank insulate."""

    x: Range
    """The walls stand at these two places along x."""
    y: Range
    """They stand at these two places along y."""
    depth: Length
    """The floor is this far below the tank's highest ground."""


class GeologyKeys(Section):
    """A geology is a background with shapes in it."""

    resistivity: Resistivity = 100.0
    """This is the resistivity of the background."""
    layers: list[LayerKeys] = []
    """These layers lie over the background, from the top down."""
    blocks: list[BlockKeys] = []
    """These blocks lie in the ground."""
    circles: list[CircleKeys] = []
    """These cylinders and spheres lie in the ground."""

    def geology(self) -> regions.Geology:
        """Return the layers, blocks and circles as the physics takes them."""
        return regions.Geology(
            self.resistivity,
            [regions.Layer(layer.thickness, layer.resistivity) for layer in self.layers],
            [regions.Block(block.ranges(), block.resistivity) for block in self.blocks],
            [regions.Circle(**circle.model_dump(exclude={"error"})) for circle in self.circles],
        )

    @property
    def shapes(self) -> list[ShapeKeys]:
        """Return the layers, blocks and circles, in the order of `Places.shapes`."""
        return [*self.layers, *self.blocks, *self.circles]


class WaterKeys(Section):
    """Water fills everything between the ground and its level."""

    level: Coordinate
    """This is the elevation of its surface."""
    resistivity: Resistivity
    """This is its resistivity."""


class GroundKeys(GeologyKeys):
    """This is the [ground](ground.md) that the survey is designed for. A key that would have no effect is an error."""

    error: LogError | None = None
    """`invert` [holds the background](inversion.md#what-you-know) to `resistivity`, as a layer's `error` does.

    Default: the data may overrule it
    """
    logs: list[LogKeys] = []
    """`invert` [keeps to these](inversion.md#what-you-know) borehole logs."""
    closed: bool | None = None
    """The ground is a [whole body](ground.md#closed-bodies-cavities-and-water), such as a trunk, which insulates all
    round.

    Default: false, but electrodes in a ring must say
    """
    ends: Range | None = None
    """A closed body without a mesh is a column with this `[bottom, top]`.

    Default: endless
    """
    water: WaterKeys | None = None
    """The ground lies under water."""
    walls: WallKeys | None = None
    """The ground is in a tank."""
    surface: Coordinate | None = None
    """The ground is flat, at this elevation.

    Default: as the electrodes show
    """
    topography: File | None = None
    """The surface passes through this file's x, y, z points, or x, z for a profile. A `line`, a `grid` and a
    file whose z is 0 throughout are [laid onto it](ground.md#terrain).
    """
    mesh: File | None = None
    """The ground has the shape of this file's triangles or tetrahedra."""
    resistivity_file: File | None = None
    """The resistivities are those of an earlier inversion: a table of x, y, z or depth, and resistivity, or a .vtk,
    .vtu or .msh mesh.
    """
    survey: File | None = None
    """This earlier survey is inverted, and the design is for its [image, noise and
    prior](inversion.md#designing-from-the-last-survey).
    """
    physics: Annotated[Literal["auto", "half-space", "finite-element"], ANY_CASE] = "auto"
    """With `"auto"`, flat and uniform ground is a half-space, and any other is solved by finite elements."""
    refinement: Annotated[int, Field(ge=1, le=16)] = 1
    """Every generated element is cut this many times along each axis."""

    @property
    def states_background(self) -> bool:
        """Return whether the background's resistivity is the user's, and no default."""
        return "resistivity" in self.model_fields_set or self.resistivity_file is not None

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        self.exclusive("surface", "topography", "mesh")
        for other in ("mesh", "walls"):
            self.exclusive("water", other)
        if self.closed and (idle := self.given("surface", "topography", "water", "walls")):
            raise ValueError(f"a closed body has no {idle[0]}; remove one of the two keys")
        if self.error is not None and not self.states_background:
            raise ValueError("error needs the resistivity that it is the error of")
        if self.ends and (self.mesh or not self.closed):
            raise ValueError("ends has an effect only with closed = true and no mesh")
        if self.survey and self.physics == "half-space":
            raise ValueError("physics = 'half-space' cannot model the image of a survey; use 'auto'")
        if self.refinement > 1 and self.mesh:
            raise ValueError("refinement has no effect on ground.mesh; refine the file's mesh instead")
        return self
