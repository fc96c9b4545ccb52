"""On which partitions the models are learned.

Each model is learned on its home partition. A fleet or a spread model, which the code calls
*shared*, also has a part on every other partition.
"""

from collections.abc import Iterator, Sequence

from beliefstream.service.catalogue import Catalogue, part_name
from beliefstream.service.kafka.topics import home_partition
from beliefstream.stream.events import Event
from beliefstream.stream.routing import part_of
from beliefstream.stream.spec import ModelSpec


class Placement:
    """Places the catalogue's models on `count` partitions, of which this worker owns `mine`."""

    def __init__(self, catalogue: Catalogue, count: int, mine: Sequence[int]) -> None:
        self._catalogue = catalogue
        self.count = count
        #: Whether any model is learned in parts.
        self.has_shared = False
        #: Each model's home partition.
        self.homes: dict[str, int] = {}
        #: Each model's name, by the key of its records.
        self.models_by_key: dict[bytes, str] = {}
        #: For each of this worker's partitions, the name under which each model is kept there. It
        #: is the model's own at its home, and a part's elsewhere.
        self.parts: dict[int, dict[str, str]] = {partition: {} for partition in mine}

    def __iter__(self) -> Iterator[tuple[int, str, str]]:
        """Go through this worker's parts, each as its partition, its model and its own name."""
        # A list, since `update` may add parts while the caller awaits something.
        placed = [
            (partition, name, part)
            for partition, parts in self.parts.items()
            for name, part in parts.items()
        ]
        return iter(placed)

    def update(self) -> None:
        """Place any models that the catalogue has gained."""
        for name, spec in self._catalogue.known.items():
            home = home_partition(name, self.count)
            self.homes[name] = home
            self.models_by_key[name.encode()] = name
            self.has_shared |= spec.is_shared
            for partition, parts in self.parts.items():
                if partition == home:
                    parts.setdefault(name, name)
                elif spec.is_shared:
                    parts.setdefault(name, part_name(name, partition))

    def place_of(self, spec: ModelSpec, partition: int, event: Event) -> int:
        """The partition that should learn an event of a shared model, which is on `partition`."""
        home = self.homes[spec.name]
        if event.origin and partition != home:  # it was forwarded here already
            return partition
        return part_of(spec, event.payload, self.count, home)

    def neighbours(self, name: str, partition: int) -> list[int]:
        """The partitions with which a model's part exchanges its stats.

        The home exchanges them with all the others, and those only with the home.
        """
        if not self._catalogue.known[name].is_shared:
            return []
        home = self.homes[name]
        if partition != home:
            return [home]
        return [other for other in range(self.count) if other != home]
