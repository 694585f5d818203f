"""Evaluates tariff profiles (TAF), and sends their results to the recipients.

Theory of operation

A *profile* says which values of a gateway's meters go to which recipient, and for which periods.
The profiles in force are part of the *gateway config* (gateway_configs.py), which an
administrator replaces by pushing a profile file.

A *result* is what one profile gives for one period. It is worked out from stored readings alone
(calculator.py, with the rules in metering/tariffs.py). Nothing is summed up as readings arrive,
so their order, their lateness and a restart cannot change it. Profiles for billing (billing.py)
rest on the *quarter-hour values* that the journal keeps (metering/series.py). The others sample the
readings themselves, which are read for many gateways at once (read_ahead.py).

The evaluator (evaluator.py) does two things each second:

1. It revises (reviser.py). With each reading that may change a result, the journal notes a *dirty
   period*. Each result that was issued for that time is worked out again. If it differs, it is
   stored as the next *revision* under the same id. Late prices do the same (price_watch.py).
2. It issues. A profile's *pointer* is the start of its first period without a result. Soon after
   that period ends, its result is stored and the pointer moves on. The agenda (agenda.py) says
   when to look at which gateway, so that an idle one costs nothing.

A billing profile's periods are also cut at each tenant change. When an operator has entered such a
change or a swap (entered.py), the evaluator revises the results since then. It does the same after
readings whose serial has come to be expected were added to the series (backfill.py).

Results are stored in the same transaction as the pointers and the dirty periods that they
settle (issuer.py). After a crash the evaluator therefore skips nothing and issues nothing twice.

The result sender (result_sender.py) delivers each stored result at least once. A recipient knows
a repeat by its id and revision. Among a shard's replicas, only the leader evaluates and sends.
"""
