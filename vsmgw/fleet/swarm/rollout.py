"""Hands new service specs to Swarm, and waits for what becomes of them."""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet.runtime import STOP_TIMEOUT_S, Progress
from vsmgw.fleet.swarm import logs
from vsmgw.fleet.swarm.plan import Spec
from vsmgw.fleet.swarm.stack import POLL_S, Stack, image_of, is_running

# Swarm itself would start a new service's replicas again for ever.
_FAILURES = 3


def covers(found: Any, wanted: Any) -> bool:
    """Whether the engine has what was asked for. It adds defaults, and leaves zeros out."""
    if isinstance(wanted, dict) and isinstance(found, dict):
        return all(covers(found.get(key), value) for key, value in wanted.items())
    if isinstance(wanted, list) and isinstance(found, list):
        return len(found) == len(wanted) and all(map(covers, found, wanted))
    return bool(found == wanted or (found is None and wanted in (0, [])))


class _Change:
    """One service's way to a spec. `before` is the service as it was, if there was one."""

    def __init__(self, stack: Stack, service_name: str, spec: Spec, before: Any | None) -> None:
        self.service_name, self.spec, self.before, self._stack = service_name, spec, before, stack
        tasks = stack.history(service_name)
        self._ended = {each["ID"] for each in tasks if each["DesiredState"] != "running"}
        self._running: set[str] = set()
        self.moved_at = time.monotonic()
        paused = before and before.get("UpdateStatus", {}).get("State", "").endswith("paused")
        self.needed = before is None or paused or not covers(before["Spec"], spec)

    def begin(self) -> None:
        if self.needed:
            (self._stack.update if self.before else self._stack.create)(self.spec)

    def _is_new(self, task: Any) -> bool:
        # A spec that was read back from the engine names its runtime, and a task does not.
        return covers({"Runtime": "container", **task["Spec"]}, self.spec["TaskTemplate"])

    def _failures(self, tasks: Sequence[Any]) -> list[Any]:
        bad = ("failed", "rejected", "complete")
        failed = [t for t in tasks if t["Status"]["State"] in bad and t["ID"] not in self._ended]
        return sorted(filter(self._is_new, failed), key=lambda task: task["CreatedAt"])

    def _explained(self, task: Any, prefix: str = "") -> VsmgwError:
        node = self._stack.nodes().get(task.get("NodeID"))
        where, cause = node.name if node else "no node", task["Status"].get("Err") or "it ended"
        if "no such image" in cause.lower():
            image = image_of(task["Spec"])
            return InputError(
                f"{prefix}{where} lacks the image {image}: push it to a registry and name it with "
                f"--image, or run `docker save {image} | ssh {where} docker load` for each node"
            )
        cause = logs.last_words(self._stack, self.service_name, task["ID"]) or cause
        return VsmgwError(f"{prefix}{self.service_name} failed on {where}: {cause}")

    def done(self, patience_s: float) -> bool:
        stack = self._stack
        if (service := stack.services().get(self.service_name)) is None:
            raise VsmgwError(f"the service of {self.service_name} was removed meanwhile")
        update, tasks = service.get("UpdateStatus", {}), stack.history(self.service_name)
        state, failures = update.get("State", ""), self._failures(tasks)
        settled = state not in ("updating", "rollback_started")
        if settled and self.needed and state.startswith("rollback"):
            prefix = f"rolled back to {image_of(service['Spec']['TaskTemplate'])}: "
            if failures:
                raise self._explained(failures[0], prefix)
            raise VsmgwError(f"{prefix}{self.service_name}: {update.get('Message')}")
        if settled and len(failures) >= _FAILURES:
            raise self._explained(failures[-1])
        # Swarm leaves the door of a paused node as it is.
        everywhere = "Global" in self.spec["Mode"]
        usable = {n.id for n in stack.nodes().values() if (n.open if everywhere else n.usable)}
        up = [t for t in tasks if t["Status"]["State"] == "running" and t["NodeID"] in usable]
        fresh = {t["ID"] for t in up if is_running(t) and self._is_new(t)}
        wanted = stack.wanted(self.spec)
        if settled and len(up) == len(fresh) == wanted:
            return True
        if len(fresh) > len(self._running):
            self._running, self.moved_at = fresh, time.monotonic()
        if time.monotonic() - self.moved_at > patience_s:
            stuck = [t["Status"] for t in tasks if t["DesiredState"] != "shutdown"]
            why = next((each["Err"] for each in stuck if each.get("Err")), "see `vsmgw logs`")
            raise VsmgwError(
                f"{self.service_name} has {len(fresh)} of {wanted} replicas after {patience_s:g} s: {why}"
            )
        return False


def _wait(changes: Sequence[_Change], start_s: float, progress: Progress) -> dict[str, float]:
    began, took_s = time.monotonic(), {}
    # Longer than Swarm takes to give a replica up, so that its own verdict comes first.
    patience_s = start_s + 4 * STOP_TIMEOUT_S
    waiting = list(changes)
    while waiting:
        for change in [each for each in waiting if each.done(patience_s)]:
            waiting.remove(change)
            if change.needed:
                took_s[change.service_name] = time.monotonic() - began
                verb = "renewed" if change.before else "ready"
                progress(
                    f"{change.service_name} is {verb} after {took_s[change.service_name]:.1f} s"
                )
        time.sleep(POLL_S * bool(waiting))
    return took_s


def _undo(stack: Stack, changes: Sequence[_Change], start_s: float, progress: Progress) -> None:
    stack.remove([each.service_name for each in changes if each.before is None])
    now = stack.services()
    back = [
        _Change(stack, each.service_name, each.before["Spec"], now[each.service_name])
        for each in changes
        if each.before and each.service_name in now
    ]
    back = [each for each in back if each.needed]
    for change in back:
        progress(f"Rolling {change.service_name} back")
        change.begin()
    _wait(back, start_s, progress)


def roll_out(
    stack: Stack, stages: Sequence[Mapping[str, Spec]], start_s: float, progress: Progress
) -> dict[str, float]:
    """One stage after another. Swarm takes a failed service back, and this takes the others."""
    begun: list[_Change] = []
    took_s: dict[str, float] = {}
    try:
        for stage in stages:
            present = stack.services()
            changes = [
                _Change(stack, service_name, spec, present.get(service_name))
                for service_name, spec in stage.items()
            ]
            for change in changes:
                begun.append(change)
                change.begin()
            took_s |= _wait(changes, start_s, progress)
    except VsmgwError:
        try:
            _undo(stack, begun, start_s, progress)
        except VsmgwError as error:
            progress(f"The rollback is incomplete: {error}")
        raise
    return took_s


def _lopsidedness(stack: Stack, service_name: str) -> int:
    """How many replicas would have to move for the nodes to have equal shares."""
    places = [task.node_id for task in stack.tasks(service_name)]
    nodes = [node.id for node in stack.nodes().values() if node.open]
    share, rest = divmod(len(places), len(nodes) or 1)
    counts = sorted(map(places.count, nodes), reverse=True)
    return sum(max(0, count - share - (rank < rest)) for rank, count in enumerate(counts))


def spread(stack: Stack, service_name: str, spec: Spec, start_s: float, progress: Progress) -> None:
    """Swarm never moves a running replica, and an update may leave two on one node.

    But it gives one more to the emptiest node, and takes one too many from the fullest.
    """
    more = {**spec, "Mode": {"Replicated": {"Replicas": stack.wanted(spec) + 1}}}
    for _ in range(_lopsidedness(stack, service_name)):
        progress(f"Moving a replica of {service_name} to an emptier node")
        for step in (more, spec):
            roll_out(stack, [{service_name: step}], start_s, lambda _: None)
