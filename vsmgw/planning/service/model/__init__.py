"""A layered service as a Markov reward model, after 5.3.4 of Niedermeier's thesis (2020).

`model` describes a service, and `rules` says how it moves from state to state. `chain` finds all
its states and solves them: with `steady`, or with `timer` if rejuvenation comes at fixed intervals.
`wear` turns measured ageing into a rate.
`draws`, `sensitivity`, `interval` and `compare` solve it again with other inputs.
"""
