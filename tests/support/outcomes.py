"""A processor's outcomes, case by case."""

import orjson


class Result(dict):
    """A result as its consumer reads it. Its fields are attributes too."""

    def __getattr__(self, name):
        if name in self or name in ("source", "member", "calibrated", "explanation"):
            return self.get(name)
        raise AttributeError(name)


def each(outcomes):
    """The results and dead letters in the order of the log. A case expires after the event that made it overdue."""
    results = [Result(orjson.loads(text)) for group in outcomes.results for text in group.to_json()]
    found = [*results, *outcomes.dead_letters]
    return sorted(found, key=lambda it: (it.position, getattr(it, "outcome", None) == "expired"))
