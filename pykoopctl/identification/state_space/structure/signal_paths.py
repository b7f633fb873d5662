"""A system with one path more, or one fewer, between its signals."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pykoopctl.identification.state_space.fitting.lure_system import LureSystem


def widened(system: LureSystem, may_feed_through: bool) -> Iterator[LureSystem]:
    """Let a term read, or drive, more kinds of signal; or the inputs reach the outputs."""
    if may_feed_through and not system.feedthrough:
        yield replace(system, feedthrough=True)
    for index, term in enumerate(system.terms):
        for reads, drives in dict.fromkeys([("xu", term.drives), (term.reads, "xy"), ("xu", "xy")]):
            wider = system.with_replaced(index, replace(term, reads=reads, drives=drives))
            is_new = (reads, drives) != (term.reads, term.drives)
            if is_new and (system.feedthrough or not wider.is_direct):
                yield wider


def narrowed(system: LureSystem, may_be_proper: bool) -> Iterator[LureSystem]:
    """Drop a term, or its path into the outputs or the states, or the feedthrough."""
    n, terms = system.order, system.terms
    for index, term in enumerate(terms):
        if len(terms) > 1:
            yield system.without_term(index)
        for drives, rows in [("x", np.s_[n:]), ("y", np.s_[:n])] * (term.drives == "xy"):
            H = system.H.copy()
            H[rows, index] = 0
            yield replace(system, H=H).with_replaced(index, replace(term, drives=drives))
    if may_be_proper and system.feedthrough and not system.is_direct:
        G = system.G.copy()
        G[n:, n:-1] = 0
        yield replace(system, G=G, feedthrough=False)
