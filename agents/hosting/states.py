r"""The states of a node, and every transition between them.

A *node* is one bus's controller: its agent, and its end of each line. It is given frames and the
time. It gives back frames, notices for the supervisor, and the time at which it is next due.
Three small machines say what it may do. Each has a table here, and no other code changes a state.

The node itself
---------------

    STANDBY <---> HELD <---> SOLVING ---verdict---> FINISHED
        ^                       ^   \
        +-----------------------+    +----error---> BROKEN

Only a SOLVING node runs its agents. The supervisor's `Situation` moves it among the first three
states: it stands by between the plans of a day, and is held while the live page is paused. In
every state it answers frames, sends heartbeats and watches for silent neighbours, since they may
still need a message from it.

FINISHED and BROKEN end an *epoch*, which is one solve by a fixed set of buses. Only a new epoch
leaves them. One begins when a bus is lost or returns, when a checkpoint turns out to be lost, and
for each new plan. The node then makes new agents, and reads the situation again.

Each of its tasks
-----------------

A *task* is an agent's coroutine. A node has one for its own bus, and one for each lost bus for
which it stands in. A task that is READY or RESTING can be stepped, and runs until its next pause.
RESTING is the pause between two iterations, the only one in which a checkpoint can be taken. A
WAITING task is READY again once a message that it awaits has come, or its time to wait is over.

Its contact with its parent
---------------------------

This matters only under `on_lost = "bridge"`. A bus that is CUT_OFF may have been given up, and its
children may now follow its stand-in. It keeps silent to them, so as not to call them away. A bus
that has RESTARTED does likewise until its parent answers.

An event that a table does not list for a state is a mistake in the program, and raises KeyError.
"""

from enum import StrEnum, auto


class NodeState(StrEnum):
    STANDBY = auto()
    HELD = auto()
    SOLVING = auto()
    FINISHED = auto()
    BROKEN = auto()


class NodeEvent(StrEnum):
    STAND_BY = auto()  # nobody waits for the band of this node's slots
    HOLD = auto()  # the band is wanted, but the run is paused
    SOLVE = auto()  # the band is wanted
    VERDICT = auto()  # every task has ended
    ERROR = auto()  # an agent has raised, or a neighbour's message can never be read
    NEW_EPOCH = auto()


class TaskState(StrEnum):
    READY = auto()
    RESTING = auto()
    WAITING = auto()
    DONE = auto()


class TaskEvent(StrEnum):
    REST = auto()
    WAIT = auto()
    END = auto()
    WAKE = auto()


class Contact(StrEnum):
    IN_TOUCH = auto()
    CUT_OFF = auto()
    RESTARTED = auto()


class ContactEvent(StrEnum):
    ANSWERED = auto()  # the parent has lately shown that it hears this bus
    NOT_YET_ANSWERED = auto()  # it has not, but the line is new
    SILENT = auto()


# These are used for every message, and a module's names are quicker to look up than a class's.
STANDBY, HELD, SOLVING, FINISHED, BROKEN = NodeState
READY, RESTING, WAITING, DONE = TaskState
REST, WAIT, END, WAKE = TaskEvent

NODE_TRANSITIONS = {
    STANDBY: {
        NodeEvent.STAND_BY: STANDBY,
        NodeEvent.HOLD: HELD,
        NodeEvent.SOLVE: SOLVING,
        NodeEvent.NEW_EPOCH: STANDBY,
    },
    HELD: {
        NodeEvent.STAND_BY: STANDBY,
        NodeEvent.HOLD: HELD,
        NodeEvent.SOLVE: SOLVING,
        NodeEvent.ERROR: BROKEN,
        NodeEvent.NEW_EPOCH: STANDBY,
    },
    SOLVING: {
        NodeEvent.STAND_BY: STANDBY,
        NodeEvent.HOLD: HELD,
        NodeEvent.SOLVE: SOLVING,
        NodeEvent.VERDICT: FINISHED,
        NodeEvent.ERROR: BROKEN,
        NodeEvent.NEW_EPOCH: STANDBY,
    },
    FINISHED: {
        NodeEvent.STAND_BY: FINISHED,
        NodeEvent.HOLD: FINISHED,
        NodeEvent.SOLVE: FINISHED,
        NodeEvent.NEW_EPOCH: STANDBY,
    },
    BROKEN: {
        NodeEvent.STAND_BY: BROKEN,
        NodeEvent.HOLD: BROKEN,
        NodeEvent.SOLVE: BROKEN,
        NodeEvent.NEW_EPOCH: STANDBY,
    },
}

TASK_TRANSITIONS = {
    READY: {REST: RESTING, WAIT: WAITING, END: DONE},
    RESTING: {REST: RESTING, WAIT: WAITING, END: DONE},
    WAITING: {WAKE: READY},
    DONE: {},
}

CONTACT_TRANSITIONS = {
    Contact.IN_TOUCH: {
        ContactEvent.ANSWERED: Contact.IN_TOUCH,
        ContactEvent.NOT_YET_ANSWERED: Contact.IN_TOUCH,
        ContactEvent.SILENT: Contact.CUT_OFF,
    },
    Contact.CUT_OFF: {
        ContactEvent.ANSWERED: Contact.IN_TOUCH,
        ContactEvent.NOT_YET_ANSWERED: Contact.IN_TOUCH,  # a new parent has just called
        ContactEvent.SILENT: Contact.CUT_OFF,
    },
    Contact.RESTARTED: {
        ContactEvent.ANSWERED: Contact.IN_TOUCH,
        ContactEvent.NOT_YET_ANSWERED: Contact.RESTARTED,
        ContactEvent.SILENT: Contact.RESTARTED,
    },
}
