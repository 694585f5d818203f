"""Reliability block diagrams: exact figures, cut sets, duplicates and simulation.

`parser` turns an expression into a `structure` of gates. `modules` splits that into independent
blocks, and builds a binary decision diagram (`bdd`) for each. `exact`, `cuts` and `duplicates` work
on those modules. `simulation` runs on the gates alone, and so is a second opinion.

As usual in the field, p is the chance that something is up, and q the chance that it is down.
"""
