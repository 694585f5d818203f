"""What a meter sent, recovered from text that a console, a log or a program made of it.

Each `Form` in `form` knows one way of writing it down, and ignores every other line. `logs` knows
what logs put around a line.
"""
