"""Writes a site's failure log from outside, wherever the site runs. It restarts nothing.

    assignment.py    what an observer knows: its identity, and where the services are
    route.py         a service's addresses
    probe.py         asks a service whether it works, whichever replica answers
    stalls.py        notices when the observer itself did not run
    timeline.py      turns answers into up-time and outages
    destinations.py  a file, or the site's database by way of the concentrator
    run.py           one loop for each service

Observers do not know of each other. Each writes what it saw under an id of its own, and whoever
reads the log merges that.
"""
