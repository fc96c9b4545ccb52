"""The shape of a mapping file, as pydantic models.

The parser hands over every scalar as text. The docstrings and descriptions are published, in
`schemas/mapping.schema.json`.
"""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Discriminator, Field, Tag, WithJsonSchema

VERSION = 1

Text = Annotated[
    str, Field(min_length=1), WithJsonSchema({"type": ["string", "number", "boolean"]})
]
Envelope = Literal["auto", "none", "debezium", "connect", "cloudevents"]
Unit = Literal["days", "s", "ms", "us", "ns"]


def _form(value: Any) -> str:
    """Choose a union's member by the value's form, so that an error is about that member alone."""
    if isinstance(value, dict):
        return "<map>"
    return "<list>" if isinstance(value, list) else "<text>"


def _one_or_many(value: Any) -> str:
    return "<list>" if isinstance(value, list) else "<one>"


class _Entry(BaseModel):
    """A map of the file. An unknown key is an error, as it is most likely a typo."""

    model_config = ConfigDict(extra="forbid")


class ValueEntry(_Entry):
    """What is at a path, perhaps renamed, or else one `value` for every record."""

    path: Text | None = Field(default=None, alias="from", description="A JMESPath.")
    value: Text | None = None
    values: dict[str, Text | None] = Field(
        default={}, description="New names for values. Null is a blank."
    )
    otherwise: Text | None = Field(
        default=None, description="For a value that `values` lacks. By default it stays as it is."
    )


class TimeEntry(_Entry):
    """A time. A number's size tells its unit, for times from 1973 on."""

    path: Text = Field(alias="from", description="A JMESPath.")
    unit: Unit | None = Field(default=None, description="What a number counts, from 1970.")
    format: Text | None = Field(
        default=None, description="The layout of text, like %d/%m/%Y %H:%M."
    )


class ListedEntry(_Entry):
    """A list whose members name nodes."""

    path: Text = Field(alias="from", description="A JMESPath.")
    state: Text = Field(description="The state of a node that is named.")
    values: dict[str, Text | None] = Field(
        default={}, description="The node for each name that differs. Null ignores it."
    )
    nodes: list[Text] = Field(
        default=[], description="The nodes that the list can name. Other names are then ignored."
    )
    otherwise: Text | None = Field(
        default=None, description="The state of those `nodes` that are not named."
    )
    separator: Text | None = Field(
        default=None, description="Splits a list that is written as one text."
    )


_TEXT_OR_MAP = Discriminator(
    _form, custom_error_type="form", custom_error_message="Input should be text or a map"
)
Value = Annotated[
    Annotated[Text, Tag("<text>")] | Annotated[ValueEntry, Tag("<map>")], _TEXT_OR_MAP
]
Time = Annotated[Annotated[Text, Tag("<text>")] | Annotated[TimeEntry, Tag("<map>")], _TEXT_OR_MAP]
Topics = Annotated[
    Annotated[Text, Tag("<one>")] | Annotated[list[Text], Tag("<list>")],
    Discriminator(_one_or_many),
]
Listed = Annotated[
    Annotated[ListedEntry, Tag("<one>")] | Annotated[list[ListedEntry], Tag("<list>")],
    Discriminator(_one_or_many),
]


class StreamEntry(_Entry):
    """How records of one kind become events. Text is a JMESPath, except in `topic` and `model`."""

    topic: Topics = Field(
        default=[], description="For `serve`: the topics that hold these records."
    )
    model: Value | None = Field(
        default=None, description="A model's name, or a map that finds it in the record."
    )
    envelope: Envelope = Field(default="auto", description="What is wrapped around the record.")
    where: Text | None = Field(
        default=None, description="Records for which this is false are skipped."
    )
    id: Value | None = None
    source: Value | None = None
    member: Value | None = None
    time: Time | None = None
    weight: Value | None = None
    open: Value | None = Field(
        default=None, description="True, false, or a path. More findings will follow under the id."
    )
    partial: Value | None = None
    learn: Value | None = None
    reviewed: Value | None = None
    evidence: dict[str, Value] = Field(
        default={}, description="For each node, where its finding is."
    )
    listed: Listed = []


class MappingFile(StreamEntry):
    """Makes events of records that have a shape of their own."""

    version: Annotated[int, WithJsonSchema({"enum": [VERSION]})] = VERSION
    streams: list[StreamEntry] = Field(
        default=[], description="Several kinds of record. Each inherits the keys above."
    )
