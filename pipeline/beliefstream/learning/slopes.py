"""The derivative of one case's ln P(e) with respect to every parameter."""

from beliefstream.inference.evidence import Evidence
from beliefstream.learning.learner import Learner
from beliefstream.network.model import Floats


def slopes(learner: Learner, evidence: Evidence) -> Floats:
    """∂ ln P(e)/∂θ for every state of every row, laid out like `Network.flat_parameters`.

    No state takes the remainder here: less the entry of its row's reference state, an entry is b of eq. 13.
    Families with no finding at or below them get zeros. Nothing is learned.
    """
    return learner.slopes([evidence]).ravel()
