"""Audits a whole log, with intervals that are centred on the means that EM fits.

With hidden nodes, one pass ends a little off the peak, in the directions that the cases constrain
least. The widths of the intervals hardly depend on that, so they are computed where the pass ended.
"""

from typing import Any

from beliefstream.fitting.information import CONFOUNDED, audit_batches
from beliefstream.fitting.judged import judged_prior
from beliefstream.fitting.progress import OnProgress
from beliefstream.fitting.search import fit_spooled
from beliefstream.fitting.settings import FitSettings
from beliefstream.fitting.spool import Spool
from beliefstream.learning.rules.fading import windows
from beliefstream.model.learner import Learner
from beliefstream.model.parameters import CONTRADICTION, numbered_parameters, prior_z
from beliefstream.network.blanks import unfolded
from beliefstream.network.model import Network

# A mean that is one σ off the peak costs half a nat, so this leaves the means well within their
# intervals.
_TOLERANCE = 0.01


def audited_parameters(
    prior: Network,
    learner: Learner,
    spool: Spool,
    memory_limit: int,
    on_progress: OnProgress | None = None,
) -> list[dict[str, Any]]:
    """List the learner's parameters as `params` does, each with what the audit found.

    The learner must have learned the spooled cases in one pass from `prior`.
    """
    prior = unfolded(prior)
    learned = unfolded(learner.network)
    judged = judged_prior(prior, learned, learner.rule)
    # A fit weighs old cases like new ones, which is what a window is there to prevent.
    faded = [
        node.name for node, window in zip(learned.nodes, windows(learned), strict=True) if window
    ]
    settings = FitSettings(restarts=0, tolerance=_TOLERANCE, memory_limit=memory_limit)
    fitted = fit_spooled(
        judged, spool, settings, start=learned, still=faded, on_progress=on_progress
    )
    centre = unfolded(fitted.network).flat_parameters()[0]
    result = audit_batches(judged, learned, lambda _: spool, memory_limit=memory_limit)
    z = prior_z(*prior.flat_parameters(), *learned.flat_parameters())
    named = dict(numbered_parameters(learned))
    found = []
    for entry, parameter in named.items():
        partner = None
        if result.inflation[entry] >= CONFOUNDED:
            partner = named.get(int(result.partner[entry]))
        partner_name = partner and {
            "node": partner.node,
            "given": partner.given,
            "state": partner.state,
        }
        found.append(
            parameter._asdict()
            | {
                "audited_mean": float(centre[entry]),
                "audited_sigma": float(result.sigma[entry]),
                "inflation": float(result.inflation[entry]),
                "confounded": partner is not None,
                "confounded_with": partner_name,
                "contradicts_prior": bool(z[entry] >= CONTRADICTION),
            }
        )
    return found
