"""The shape of the native network file, as pydantic models.

The parser hands over every scalar as text, so names and probabilities are typed `str` here. The
docstrings and descriptions are published, in `schemas/network.schema.json`.
"""

from typing import Annotated, Any, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    WithJsonSchema,
)

from beliefstream.common.options import Blanks, Fleet, Trust

# A file is written as version 1 unless it uses a key that version 1 lacks.
VERSION = 1
NEWEST_VERSION = 2

Name = Annotated[
    str, Field(min_length=1), WithJsonSchema({"type": ["string", "number", "boolean"]})
]
ProbabilityText = Annotated[
    str,
    WithJsonSchema(
        {"type": ["number", "string"], "examples": [0.1, "10%", "10±2%", "8-12%", "4/40"]}
    ),
]
EquivalentSampleSize = Annotated[
    float, Field(gt=0, allow_inf_nan=False, description="The cases behind a bare number.")
]
Window = Annotated[
    float, Field(ge=2, allow_inf_nan=False, description="The cases that fading remembers.")
]
End = Annotated[
    str, WithJsonSchema({"type": ["number", "string"], "examples": [37.5, "-inf", "inf"]})
]
Ends = Annotated[list[End], Field(min_length=2, max_length=2)]
_NullAsList = BeforeValidator(lambda value: [] if value is None else value)
_Lowercased = BeforeValidator(lambda value: value.lower() if isinstance(value, str) else value)
_NullAsMap = BeforeValidator(lambda value: {} if value is None else value)


class _Entry(BaseModel):
    """A map of the file. An unknown key is an error, as it is most likely a typo."""

    model_config = ConfigDict(extra="forbid")


class EstimateEntry(_Entry):
    """A mean, with either its standard deviation or its equivalent sample size."""

    mean: ProbabilityText
    sigma: ProbabilityText | None = None
    ess: EquivalentSampleSize | None = None


def _form(value: Any) -> str:
    """Choose a union's member by the value's form, so that an error is about that member alone."""
    return "<map>" if isinstance(value, dict) else "<text>"


Probability = Annotated[
    Annotated[ProbabilityText, Tag("<text>")] | Annotated[EstimateEntry, Tag("<map>")],
    Discriminator(_form),
]


_Fraction = Annotated[float, Field(ge=0, le=1)]
_SignedCount = Annotated[float, Field(ge=-1e300, le=1e300)]


class HeldEntry(_Entry):
    """One state of the effective prior behind a learned row.

    It is written under `trust: learned`, and is not for editing.
    """

    mean: _Fraction
    sigma: _Fraction = 0.0
    counts: tuple[_SignedCount, _SignedCount] = Field(
        (0.0, 0.0), description="The prior's part in the row: for the state, against it."
    )
    ceiling: _Fraction = Field(
        0.0, description="The σ to which fading may widen it, whatever its mean."
    )


class RowEntry(_Entry):
    """A distribution over the node's states.

    One state may be left out of `p` to take the remainder.
    """

    given: Annotated[dict[str, Name], _NullAsMap] = {}
    p: dict[str, Probability]
    ess: EquivalentSampleSize | None = None
    prior: dict[str, HeldEntry] | None = None


class BlankEntry(_Entry):
    """What a node's missing value means.

    Either it stands for this `state`, or it is informative, and whether the node is recorded also
    depends on the nodes in `given`.
    """

    state: Name | None = None
    given: Annotated[list[Name], _NullAsList] = []


NodeBlank = Annotated[
    Annotated[Blanks, Tag("<text>")] | Annotated[BlankEntry, Tag("<map>")], Discriminator(_form)
]


_Count = Annotated[float, Field(ge=0, le=1e18)]


class CalibrationEntry(_Entry):
    """What `replay --calibrate` learned about how sure a target's posterior should be."""

    shares: list[_Count] = Field(
        min_length=5,
        max_length=5,
        description="Of the posterior's powers 1/16, 1/4, 1 and 4, and of the base rates.",
    )
    labels: dict[str, _Count] = Field(description="How often each state has been the label.")


class NodeEntry(_Entry):
    """A variable and its distribution, which is a table or a gate.

    A table has a row per parent configuration. A gate has one per cause and state, and a leak.
    """

    name: Name
    description: str | None = None
    states: list[Name]
    parents: Annotated[list[Name], _NullAsList] = []
    gate: Annotated[Literal["max", "min"] | None, _Lowercased] = None
    ess: EquivalentSampleSize | None = None
    cost: Annotated[float, Field(gt=0, allow_inf_nan=False)] | None = None
    observable: bool = True
    window: Window | None = None
    frozen: bool = False
    intervals: dict[str, Ends] | None = Field(
        None, description="For each state, its readings: [from, below]."
    )
    titles: dict[str, Name] | None = Field(
        None, description="Other names that cases may use for the states."
    )
    blank: NodeBlank | None = Field(None, description="What a blank means in a finished case.")
    calibration: CalibrationEntry | None = None
    rows: Annotated[list[RowEntry], _NullAsList] = []
    recorded: Annotated[list[RowEntry], _NullAsList] = Field(
        [],
        description=(
            "For an informative blank: the chance of `recorded` or `blank`, given the node's state."
        ),
    )


class FleetEntry(_Entry):
    """A model for each member, whose prior is what the others have learned."""

    worth: EquivalentSampleSize = Field(
        Fleet.worth, description="The most cases that a row of a member's prior is worth."
    )
    max_members: int = Field(
        Fleet.max_members, ge=1, description="The cases of any further member are rejected."
    )


class NetworkFile(_Entry):
    """A Bayesian network with a mean and a standard deviation for each parameter."""

    version: Annotated[int, WithJsonSchema({"enum": [VERSION, NEWEST_VERSION]})] = VERSION
    name: Name | None = Field(None, description="The model's name. By default, that of the file.")
    ess: EquivalentSampleSize | None = None
    window: Window | None = None
    blank: Blanks = Field(
        Blanks.UNKNOWN, description="What a blank means, for every leaf that is no target."
    )
    trust: Trust = Field(
        Trust.STATED, description="Whether the cases may change what the stated numbers are worth."
    )
    weight_learned: _Count = Field(
        0.0, description="Under `trust: learned`, the weight of the cases so far."
    )
    fleet: FleetEntry | None = None
    targets: Annotated[list[Name], _NullAsList] = Field(
        [], description="Nodes whose posteriors results carry."
    )
    nodes: list[NodeEntry]
