"""JSON Schemas of Python's types, gathered as OpenAPI and AsyncAPI both want them."""

from functools import cache, reduce
from operator import or_
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints, is_typeddict

from pydantic import Field, TypeAdapter, create_model
from pydantic.json_schema import GenerateJsonSchema

Json = dict[str, Any]


class _Schemas(GenerateJsonSchema):
    def default_schema(self, schema: Any) -> Json:
        """Drop a default of None. It means that a field is left out, and need not fit its type."""
        described = super().default_schema(schema)
        return {key: value for key, value in described.items() if (key, value) != ("default", None)}


class Components:
    """The named schemas of one document."""

    def __init__(self) -> None:
        self.schemas: Json = {}

    def of(self, annotation: Any) -> Json:
        """A schema for a type. The named types that it refers to are added to `schemas`."""
        adapter = TypeAdapter(_for_pydantic(annotation))
        template = "#/components/schemas/{model}"
        own, named = TypeAdapter.json_schemas(
            [(0, "validation", adapter)], ref_template=template, schema_generator=_Schemas
        )
        self.schemas |= named.get("$defs", {})
        return own[0, "validation"]


@cache
def _for_pydantic(annotation: Any) -> Any:
    """The type with a pydantic model in place of each TypedDict.

    Before Python 3.12, pydantic refuses the standard library's TypedDict.
    """
    if is_typeddict(annotation):
        fields: dict[str, Any] = {}
        for name, hint in get_type_hints(annotation).items():
            # A factory makes a field optional without putting a default in its schema.
            is_required = name in annotation.__required_keys__
            default: Any = ... if is_required else Field(default_factory=dict)
            fields[name] = (_for_pydantic(hint), default)
        return create_model(annotation.__name__, __doc__=annotation.__doc__, **fields)
    origin = get_origin(annotation)
    if origin in (None, Literal):
        return annotation
    arguments = tuple(map(_for_pydantic, get_args(annotation)))
    return reduce(or_, arguments) if origin in (Union, UnionType) else origin[arguments]
