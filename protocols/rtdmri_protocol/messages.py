"""Headers of the ingest channel. Unknown fields are ignored, so later versions may add some."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

PROTOCOL_VERSION = 1

Kind = Literal["baseline", "weighted", "derived"]
PixelType = Literal["uint8", "int8", "uint16", "int16", "uint32", "int32", "float32", "float64"]
Vector = tuple[float, float, float]
Row = tuple[float, float, float, float]
SeriesId = Annotated[str, Field(min_length=1, max_length=128)]


class Model(BaseModel):
    """An immutable, validated part of a message."""

    model_config = ConfigDict(frozen=True, extra="ignore", allow_inf_nan=False)


class Encoding(Model):
    """How one volume is diffusion-weighted."""

    kind: Kind
    b: float = Field(ge=0, description="s/mm²")
    direction: Vector = Field(description="Scanner RAS+; of unit length for a weighted volume")


class Message(Model):
    """What every header carries."""

    protocol: int = PROTOCOL_VERSION


class Begin(Message):
    """Opens a series."""

    type: Literal["begin"] = "begin"
    series: SeriesId
    shape: tuple[int, int, int] = Field(description="Voxels along the array axes i, j, k")
    affine: tuple[Row, Row, Row, Row] = Field(description="Voxel index to scanner RAS+ in mm")
    tr_s: float = Field(gt=0, description="Seconds from one volume to the next")
    table: tuple[Encoding, ...] | None = Field(None, description="The planned volumes, in order")
    channels: float | None = Field(None, gt=0, description="Effective receive channels")
    description: str = Field("", max_length=256)


class Volume(Encoding, Message):
    """Heads one frame of little-endian pixels, with i running fastest."""

    type: Literal["volume"] = "volume"
    series: SeriesId
    index: int = Field(ge=0)
    dtype: PixelType
    slope: float = 1.0
    intercept: float = 0.0
    crc32: int = Field(ge=0, lt=2**32, description="CRC-32 of the pixel frame, as zlib's")


class End(Message):
    """Closes a series."""

    type: Literal["end"] = "end"
    series: SeriesId
    abort: bool = False
