"""The harness: it loads a site, injects faults, and checks that no reading suffered.

Each package imports only from those below it:

    cli, studies      commands
    campaign, bench   a scenario with its report; the benchmarks
    testbed           where they run: this machine, or a swarm
    faults, load      the means to break a site; the load generator and the checker
"""
