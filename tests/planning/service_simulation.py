"""A discrete-event simulation of the rules in docs/guides/plan/service.md.

It imports nothing of vsmgw. It reads the TOML tables itself, follows each copy on its own, and has
a real clock for a timer.
"""

import math
import random

import numpy as np

ORDER = ("hardware", "hypervisor", "vm", "service")


class Simulation:
    """One service with its replicas. Each step draws a time for all that can happen next."""

    def __init__(self, plan, seed):
        self.random = random.Random(seed)
        self.layers = [plan[name] for name in ORDER if name in plan]
        names = [name for name in ORDER if name in plan]
        self.policy = plan.get("rejuvenation", {})
        self.standby = plan.get("standby", {})
        self.target = names.index(self.policy.get("layer", names[0]))
        self.base = names.index(self.standby["layer"]) if self.standby else len(names)
        self.modes = [[each, *each.get("modes", {}).values()] for each in self.layers]
        self.age = [0] * len(names)
        # When each copy is back from its repair or restart. None: it is serving or ready.
        self.back = [None] * (1 + self.standby.get("replicas", 0))
        self.active = 0
        self.now = 0.0
        self.outages = 0
        self.next_tick = self.policy.get("interval_h", math.inf)
        self.resume()

    def after(self, mean):
        return self.now + self.random.expovariate(1 / mean) if mean < math.inf else math.inf

    def resume(self):
        self.running = len(self.layers)
        self.until = math.inf
        self.vacant = False

    @property
    def up(self):
        return self.running == len(self.layers)

    def stop(self, layer, hours, renewed, vacant=False):
        """Only the layers below `layer` keep running. If `vacant`, no copy has the service."""
        if self.up:
            self.outages += 1
        self.running = layer
        self.until = self.after(hours)
        self.vacant = vacant
        for index in renewed:
            self.age[index] = 0

    def spares(self):
        return [i for i, back in enumerate(self.back) if back is None and i != self.active]

    def performance(self):
        losses = (
            layer.get("aged_loss", 0) * age / layer.get("stages", 1)
            for layer, age in zip(self.layers, self.age, strict=True)
        )
        return max(0, 1 - sum(losses))

    def cold_start(self, layer):
        return sum(each["restart_s"] for each in self.layers[layer:]) / 3600

    def retire(self, hours, planned=False):
        self.back[self.active] = self.after(hours)
        self.active = next(iter(self.spares()), None)
        if self.active is None:
            wait = math.inf
        elif planned or self.random.random() < self.standby.get("coverage", 1):
            wait = self.standby[f"{self.standby['kind']}_switch_s"] / 3600
        else:
            wait = self.standby.get("manual_h", math.inf)
        self.stop(self.base, wait, range(self.base, len(self.age)), vacant=True)

    def fail(self, layer, mode):
        if layer >= self.base:
            self.retire(mode["mttr_h"])
        else:
            self.back = [None] * len(self.back)
            self.active = 0
            self.stop(layer, mode["mttr_h"], range(layer, len(self.age)))

    def rejuvenate(self, layer):
        how = self.policy.get("strategy", "cold") if layer == self.target else "cold"
        above = self.layers[layer + 1 :]
        top = len(self.layers)
        if how == "migrate":
            self.stop(layer, 2 * sum(each["migrate_s"] for each in above) / 3600, [layer])
        elif layer >= self.base and self.spares():
            self.retire(self.cold_start(layer), planned=True)
        elif how == "warm":
            seconds = sum(each["suspend_s"] + each["resume_s"] for each in above)
            seconds += self.layers[layer]["restart_s"]
            self.stop(layer, seconds / 3600, range(layer, top - 1))
        else:
            self.stop(layer, self.cold_start(layer), range(layer, top))

    def grow_older(self, layer):
        self.age[layer] += 1

    def lose_spare(self, copy, mode):
        self.back[copy] = self.after(mode["mttr_h"])

    def come_back(self, copy):
        self.back[copy] = None
        if self.vacant:
            self.active = copy
            self.resume()

    def tick(self):
        self.next_tick += self.policy["interval_h"]
        if self.up:
            self.rejuvenate(self.target)

    def hazards(self):
        """What may strike at any moment, with its rate."""
        for index, layer in enumerate(self.layers[: self.running]):
            stages = layer.get("stages", 1)
            if "ageing_h" in layer and self.age[index] < stages:
                yield stages / layer["ageing_h"], self.grow_older, index
            for mode in self.modes[index]:
                factor = 1 + (mode.get("aged_factor", 1) - 1) * self.age[index] / stages
                yield factor / mode["mttf_h"], self.fail, index, mode
        if self.up and self.performance() <= self.policy.get("threshold", -1) + 1e-9:
            aged = [index for index, age in enumerate(self.age) if age and index >= self.target]
            if aged:
                yield 3600 / self.policy["detect_s"], self.rejuvenate, aged[0]
        if self.standby and self.running >= self.base:
            wear = {"cold": 0, "warm": self.standby["dormancy"], "hot": 1}[self.standby["kind"]]
            for copy in self.spares():
                for modes in self.modes[self.base :]:
                    for mode in modes:
                        yield wear / mode["mttf_h"], self.lose_spare, copy, mode
            if self.up and self.spares():
                yield self.standby["false_alarms_per_h"], self.retire, self.cold_start(self.base)

    def run(self, hours):
        """The availability, the performability and the outages an hour over the next hours."""
        end = self.now + hours
        up = 0.0
        work = 0.0
        self.outages = 0
        while self.now < end:
            due = [(end, lambda: None), (self.until, self.resume), (self.next_tick, self.tick)]
            due += [(back, self.come_back, i) for i, back in enumerate(self.back) if back]
            due += [(self.after(1 / rate), *call) for rate, *call in self.hazards() if rate]
            time, action, *arguments = min(due, key=lambda event: event[0])
            if self.up:
                up += time - self.now
                work += (time - self.now) * self.performance()
            self.now = time
            action(*arguments)
        return up / hours, work / hours, self.outages / hours


def simulate(plan, hours, seed=1, batches=30):
    """The means of the three figures, and their standard errors."""
    simulation = Simulation(plan, seed)
    simulation.run(hours / batches)  # To leave the fresh start behind.
    results = np.array([simulation.run(hours / batches) for _ in range(batches)])
    return results.mean(axis=0), results.std(axis=0, ddof=1) / math.sqrt(batches)
