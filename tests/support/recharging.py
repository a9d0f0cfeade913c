"""Scenarios whose stores recharge, and hard sequences of requests judged by other physics."""

from dataclasses import replace

import numpy as np

import feederflex
from feederflex.coordinator.analysis.verification import request_shares
from tests.support.independent_physics import misses_of


def recharging(scenario, **objective):
    return replace(scenario, objective=replace(scenario.objective, recharge=True, **objective))


def dispatched(result, sequences, seed=0):
    """Return the requests [sequence, slot], and kW and kvar as [device, sequence, slot]."""
    slots = result.scenario.profiles.slots
    requests = result.p_low_kw + request_shares(sequences, slots, seed, True) * result.width_kw
    dispatcher = feederflex.Dispatcher(result)
    # One slot at a time, so that no later request can be known.
    tables = [[dispatcher.dispatch(slot, kw) for slot, kw in enumerate(own)] for own in requests]
    p_kw, q_kvar = (
        np.moveaxis([[table[name] for table in own] for own in tables], 2, 0)
        for name in ("p_kw", "q_kvar")
    )
    return requests, p_kw, q_kvar


def sequence_misses(result, sequences, seed=0):
    """By pandapower, and by a simulation of the stores from their own keys."""
    requests, p_kw, q_kvar = dispatched(result, sequences, seed)
    ids = [device.id for device in result.scenario.devices]
    return misses_of(result.scenario, ids, p_kw, q_kvar, requests)
