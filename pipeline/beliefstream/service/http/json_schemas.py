"""JSON Schemas of the models, gathered as OpenAPI and AsyncAPI both want them."""

from functools import cache, reduce
from operator import or_
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints, is_typeddict

from pydantic import Field, TypeAdapter, create_model
from pydantic.json_schema import GenerateJsonSchema

Json = dict[str, Any]


class _Schemas(GenerateJsonSchema):
    def default_schema(self, schema: Any) -> Json:
        """A default of None stands for a field that is left out, and need not fit the field's type."""
        described = super().default_schema(schema)
        return {key: it for key, it in described.items() if (key, it) != ("default", None)}


class Components:
    def __init__(self) -> None:
        self.schemas: Json = {}

    def of(self, annotation: Any) -> Json:
        """A schema for the type, whose named parts are added to `schemas`."""
        adapter = TypeAdapter(_for_pydantic(annotation))
        template = "#/components/schemas/{model}"
        own, parts = TypeAdapter.json_schemas(
            [(0, "validation", adapter)], ref_template=template, schema_generator=_Schemas
        )
        self.schemas |= parts.get("$defs", {})
        return own[0, "validation"]


@cache
def _for_pydantic(annotation: Any) -> Any:
    """Before Python 3.12, pydantic refuses the standard library's TypedDict."""
    if is_typeddict(annotation):
        fields: dict[str, Any] = {
            name: (
                _for_pydantic(it),
                ... if name in annotation.__required_keys__ else Field(default_factory=dict),
            )
            for name, it in get_type_hints(annotation).items()
        }
        return create_model(annotation.__name__, __doc__=annotation.__doc__, **fields)
    origin = get_origin(annotation)
    if origin in (None, Literal):
        return annotation
    parts = tuple(map(_for_pydantic, get_args(annotation)))
    return reduce(or_, parts) if origin in (Union, UnionType) else origin[parts]
