"""The tables of transitions, held against what the module's own description promises."""

import pytest

from feederflex.agents.hosting.states import (
    CONTACT_TRANSITIONS,
    NODE_TRANSITIONS,
    TASK_TRANSITIONS,
    Contact,
    ContactEvent,
    NodeEvent,
    NodeState,
    TaskEvent,
    TaskState,
)


def reachable(table, start, without=()):
    found = [start]
    for state in found:
        for event, target in table[state].items():
            if event not in without and target not in found:
                found.append(target)
    return set(found)


@pytest.mark.parametrize(
    ("table", "start", "states", "events"),
    [
        (NODE_TRANSITIONS, NodeState.STANDBY, NodeState, NodeEvent),
        (TASK_TRANSITIONS, TaskState.READY, TaskState, TaskEvent),
        (CONTACT_TRANSITIONS, Contact.RESTARTED, Contact, ContactEvent),
    ],
)
def test_every_state_is_reached_and_every_event_is_used(table, start, states, events):
    assert reachable(table, start) == set(table) == set(states)
    assert {event for row in table.values() for event in row} == set(events)


@pytest.mark.parametrize("state", [NodeState.FINISHED, NodeState.BROKEN])
def test_only_a_new_epoch_leaves_an_ending(state):
    assert reachable(NODE_TRANSITIONS, state, without=[NodeEvent.NEW_EPOCH]) == {state}
    assert NodeState.SOLVING in reachable(NODE_TRANSITIONS, state)


@pytest.mark.parametrize("state", NodeState)
def test_news_from_outside_can_come_in_any_state(state):
    from_outside = {NodeEvent.STAND_BY, NodeEvent.HOLD, NodeEvent.SOLVE, NodeEvent.NEW_EPOCH}
    assert from_outside <= NODE_TRANSITIONS[state].keys()


def test_only_a_solving_node_reaches_a_verdict():
    states = [state for state, row in NODE_TRANSITIONS.items() if NodeEvent.VERDICT in row]
    assert states == [NodeState.SOLVING]


def test_a_task_that_waits_does_nothing_until_it_is_woken():
    waiting = TaskState.WAITING
    assert reachable(TASK_TRANSITIONS, waiting, without=[TaskEvent.WAKE]) == {waiting}


def test_a_restarted_bus_keeps_silent_until_its_parent_answers():
    unanswered = reachable(CONTACT_TRANSITIONS, Contact.RESTARTED, [ContactEvent.ANSWERED])
    assert unanswered == {Contact.RESTARTED}
