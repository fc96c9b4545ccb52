"""Cases as the kernels read them. It imports little, as a kernel is recompiled when that changes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from beliefstream.network.model import Floats, Integers

UNOBSERVED = -1
FIRST_SOFT = -2
NO_MEMBER = -1


class EncodedCases(NamedTuple):
    """Cases as the kernels read them, with a row for each case.

    `findings[case, node]` is a state, UNOBSERVED, or for a soft finding FIRST_SOFT minus the place
    of its likelihoods in `likelihoods`. Those are scaled to a maximum of 1, and `log_scale` holds
    what that took from each ln P(e).

    A case of weight 0 is only diagnosed. In one that is not `finished`, blanks say nothing. In a
    fleet, `members` has the slot of each case's member; NO_MEMBER takes the rows as they stand.
    """

    findings: NDArray[np.int32]
    likelihoods: Floats
    log_scale: Floats
    weights: Floats
    finished: NDArray[np.bool_]
    members: Integers

    def taken(self, rows: Integers) -> "EncodedCases":
        """A copy of the cases in these rows. They share the likelihoods."""
        return EncodedCases(
            findings=self.findings[rows],
            likelihoods=self.likelihoods,
            log_scale=self.log_scale[rows],
            weights=self.weights[rows],
            finished=self.finished[rows],
            members=self.members[rows],
        )
