"""The job's [ground], and the shapes that it shares with targets and trials."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hpc_erto.job.kinds import ANY_CASE, Coordinate, File, Length, Range, Resistivity, Vertex
from hpc_erto.job.section import Section
from hpc_erto.physics import regions


class BoxKeys(Section):
    x: Range | None = None
    y: Range | None = None
    z: Range | None = None
    depth: Range | None = None

    def ranges(self) -> regions.Box:
        """Return the low and high metres by axis, for the axes that are given."""
        return {axis: getattr(self, axis) for axis in self.given("x", "y", "z", "depth")}


class PolygonKeys(Section):
    vertices: Annotated[list[Vertex], Field(min_length=3)]
    plane: Annotated[Literal["x-y", "x-depth", "x-z"], ANY_CASE] | None = None
    depth: Range | None = None


class LayerKeys(Section):
    thickness: Length
    resistivity: Resistivity


class BlockKeys(BoxKeys):
    resistivity: Resistivity


class CircleKeys(Section):
    x: Coordinate
    y: Coordinate | None = None
    depth: Coordinate
    radius: Length
    resistivity: Resistivity


class WallKeys(Section):
    x: Range
    y: Range
    depth: Length


class GeologyKeys(Section):
    resistivity: Resistivity = 100.0
    layers: list[LayerKeys] = []
    blocks: list[BlockKeys] = []
    circles: list[CircleKeys] = []

    def geology(self) -> regions.Geology:
        """Return the layers, blocks and circles as the physics takes them."""
        return regions.Geology(
            self.resistivity,
            [regions.Layer(layer.thickness, layer.resistivity) for layer in self.layers],
            [regions.Block(block.ranges(), block.resistivity) for block in self.blocks],
            [regions.Circle(**circle.model_dump()) for circle in self.circles],
        )


class WaterKeys(Section):
    level: Coordinate
    resistivity: Resistivity


class GroundKeys(GeologyKeys):
    closed: bool | None = None
    ends: Range | None = None
    water: WaterKeys | None = None
    walls: WallKeys | None = None
    surface: Coordinate | None = None
    topography: File | None = None
    mesh: File | None = None
    resistivity_file: File | None = None
    survey: File | None = None
    physics: Annotated[Literal["auto", "half-space", "finite-element"], ANY_CASE] = "auto"
    refinement: Annotated[int, Field(ge=1, le=16)] = 1

    @model_validator(mode="after")
    def _one_shape(self) -> Self:
        self.exclusive("surface", "topography", "mesh")
        for other in ("mesh", "walls"):
            self.exclusive("water", other)
        if self.closed and (idle := self.given("surface", "topography", "water", "walls")):
            raise ValueError(f"a closed body has no {idle[0]}; remove one of the two keys")
        if self.ends and (self.mesh or not self.closed):
            raise ValueError("ends has an effect only with closed = true and no mesh")
        if self.survey and self.physics == "half-space":
            raise ValueError("physics = 'half-space' cannot model the image of a survey; use 'auto'")
        if self.refinement > 1 and self.mesh:
            raise ValueError("refinement has no effect on ground.mesh; refine the file's mesh instead")
        return self
