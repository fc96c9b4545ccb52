"""The keys that users may write in a network file or a mapping, and the words that those keys take."""

from beliefstream.io.mappings.schema import MappingFile
from beliefstream.io.networks.native_schema import NetworkFile


def files():
    schemas = {"network": NetworkFile.model_json_schema(), "mapping": MappingFile.model_json_schema()}
    return {name: _keys(schema, schema["$defs"]) for name, schema in schemas.items()}


def _keys(schema, definitions):
    """References, lists and alternatives are looked through, so that no class's name or nesting is promised."""
    if "$ref" in schema:
        return _keys(definitions[schema["$ref"].rpartition("/")[2]], definitions)
    listing = {"words": schema["enum"]} if "enum" in schema else {}
    for name, inner in schema.get("properties", {}).items():
        is_required = name in schema.get("required", ())
        listing[name] = _keys(inner, definitions) | ({"required": True} if is_required else {})
    contents = schema.get("items"), schema.get("additionalProperties")
    for inner in (*schema.get("anyOf", ()), *schema.get("oneOf", ()), *contents):
        if isinstance(inner, dict):
            listing |= _keys(inner, definitions)
    return listing
