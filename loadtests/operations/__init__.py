"""The `operations` campaign: are the bills right after weeks in a messy world?

Simulated time is a replay. The tariff (tariff.py) begins some weeks ago, and messy meters send
those weeks within a minute, under a true clock. A meter without a clock cannot be replayed, since
its readings get their time of arrival, so those meters send in real time beside the others.

The replay is cut into stages, and during each the operator takes one step (steps.py): a command
that is killed and then repeated, or a jump of the host's clock. The site is made, run and read
only through one release's commands (release.py) and its public interfaces.

At the end, bills.py holds each bill against its household's true energy, and readings.py holds
the store and the journal against what was sent. What they find is a real failure: a meter's mess
and an operator's mishap are the world that a gateway is made for.
"""
