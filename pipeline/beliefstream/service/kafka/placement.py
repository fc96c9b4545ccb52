"""Where the models are learned: each at its home, and one that is shared on every other partition as well."""

from collections.abc import Iterator, Sequence

from beliefstream.service.catalogue import Catalogue, part_name
from beliefstream.service.kafka.topics import home_partition
from beliefstream.stream.events import Event
from beliefstream.stream.routing import part_of
from beliefstream.stream.spec import ModelSpec


class Placement:
    def __init__(self, catalogue: Catalogue, count: int, mine: Sequence[int]) -> None:
        self._catalogue = catalogue
        self.count = count
        self.has_shared = False
        self.homes: dict[str, int] = {}
        self.models_by_key: dict[bytes, str] = {}
        #: For each of this worker's partitions, the name under which each model is kept there: its own, or a part's.
        self.parts: dict[int, dict[str, str]] = {partition: {} for partition in mine}

    def __iter__(self) -> Iterator[tuple[int, str, str]]:
        """The partition, the model and the part."""
        return iter(
            [(at, name, part) for at, parts in self.parts.items() for name, part in parts.items()]
        )

    def update(self) -> None:
        for name, spec in self._catalogue.known.items():
            home = self.homes[name] = home_partition(name, self.count)
            self.models_by_key[name.encode()] = name
            self.has_shared |= spec.is_shared
            for partition, parts in self.parts.items():
                if partition == home or spec.is_shared:
                    parts.setdefault(
                        name, name if partition == home else part_name(name, partition)
                    )

    def place_of(self, spec: ModelSpec, partition: int, event: Event) -> int:
        """The partition for an event of a shared model. One that was moved away from the home has arrived."""
        home = self.homes[spec.name]
        return (
            partition
            if event.origin and partition != home
            else part_of(spec, event.payload, self.count, home)
        )

    def neighbours(self, name: str, partition: int) -> list[int]:
        """Those with which this part exchanges shares."""
        if not self._catalogue.known[name].is_shared:
            return []
        home = self.homes[name]
        return [it for it in range(self.count) if it != home] if partition == home else [home]
