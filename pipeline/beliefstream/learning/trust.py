"""How much the expert's numbers are worth, judged by the cases."""

from typing import NamedTuple


class FamilyWorth(NamedTuple):
    """The cases that a typical row of a node's prior is `stated` to be worth, and what it turns out to be `worth`.

    `is_wrong` says that the evidence is strong that some of its rows are worth far less than stated.
    """

    node: str
    stated: float
    worth: float
    is_wrong: bool
