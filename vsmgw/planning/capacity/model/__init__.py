"""How many servers a town needs, what their failures cost it, and where they stand.

A `town` is the services to host, and a `layout` says which server runs each. `packing` makes the
first layout. `failures` then takes its servers away under each strategy in `backup`, and
`expectation` weighs those losses by how likely they are. `queueing` gives the latency, `area` and
`dispersion` the sites, and `cost` the price.
"""
