"""Gives the gradient of each case separately, in chunks of bounded size."""

from collections.abc import Iterable, Iterator

import numpy as np

from beliefstream.cases.encoded import EncodedCases
from beliefstream.learning.engine import Engine
from beliefstream.network.model import Floats

_GRADIENTS_AT_ONCE = 2**19


def gradients_and_weights(
    engine: Engine, batches: Iterable[EncodedCases]
) -> Iterator[tuple[Floats, Floats]]:
    """Yield chunks of gradients, laid out as in `Engine.gradients`, with their cases' weights.

    The gradients are not weighted. An impossible case gets zeros.
    """
    step = max(_GRADIENTS_AT_ONCE // len(engine.rows.mean), 50)
    for cases in batches:
        for start in range(0, len(cases.weights), step):
            part = cases.taken(np.arange(start, min(start + step, len(cases.weights))))
            yield engine.gradients_of_encoded(part), part.weights
