"""What drives agents: links, timers and checkpoints. It touches no socket, file or system clock.

Read `states.py` first, then `node.py` and `host.py`.
"""
