"""Hands new service specs to Swarm, and waits for what becomes of them.

Swarm updates a service on its own, and rolls that service back if a new replica fails. It does
not know that a site's services belong together. So a roll-out follows each service by polling,
and if one fails, it takes the others back too.
"""

import time
from collections.abc import Mapping, Sequence
from typing import Any

from vsmgw.errors import InputError, VsmgwError
from vsmgw.fleet import STOP_TIMEOUT_S, Progress, no_progress
from vsmgw.fleet.swarm import logs
from vsmgw.fleet.swarm.plan import Spec
from vsmgw.fleet.swarm.stack import POLL_S, Stack, image_of, is_running

# Swarm itself would start a new service's replicas again for ever.
_MAX_FAILED_TASKS = 3
# A service is not meant to end, so "complete" is a failure too.
_FAILED_STATES = ("failed", "rejected", "complete")


def covers(found: Any, wanted: Any) -> bool:
    """Whether the engine has what was asked for. It adds defaults, and leaves zeros out."""
    if isinstance(wanted, dict) and isinstance(found, dict):
        return all(covers(found.get(key), value) for key, value in wanted.items())
    if isinstance(wanted, list) and isinstance(found, list):
        return len(found) == len(wanted) and all(map(covers, found, wanted))
    return bool(found == wanted or (found is None and wanted in (0, [])))


def _update_state(service: Any) -> str:
    return str(service.get("UpdateStatus", {}).get("State", ""))


class _Change:
    """Takes one service to a spec. `before` is the service as it was, if there was one."""

    def __init__(self, stack: Stack, service_name: str, spec: Spec, before: Any | None) -> None:
        self.service_name = service_name
        self.before = before
        self.is_needed = (
            before is None
            or _update_state(before).endswith("paused")
            or not covers(before["Spec"], spec)
        )
        self._stack = stack
        self._spec = spec
        self._ended_earlier = {
            task["ID"] for task in stack.history(service_name) if task["DesiredState"] != "running"
        }
        self._most_updated = 0
        self._advanced_at = time.monotonic()

    def begin(self) -> None:
        if self.before is None:
            self._stack.create(self._spec)
        elif self.is_needed:
            self._stack.update(self._spec)

    def is_done(self, patience_s: float) -> bool:
        """Raises if the change has failed, or if no replica has come up for `patience_s`."""
        service = self._stack.services().get(self.service_name)
        if service is None:
            raise VsmgwError(f"the service of {self.service_name} was removed meanwhile")
        tasks = self._stack.history(self.service_name)
        is_settled = _update_state(service) not in ("updating", "rollback_started")
        if is_settled:
            self._raise_if_failed(service, tasks)

        running = self._running(tasks)
        updated = len([task for task in running if is_running(task) and self._has_spec(task)])
        wanted = self._stack.wanted(self._spec)
        if is_settled and len(running) == updated == wanted:
            return True
        if updated > self._most_updated:
            self._most_updated = updated
            self._advanced_at = time.monotonic()
        if time.monotonic() - self._advanced_at > patience_s:
            raise VsmgwError(
                f"{self.service_name} has {updated} of {wanted} replicas "
                f"after {patience_s:g} s: {_why_stuck(tasks)}"
            )
        return False

    def _has_spec(self, task: Any) -> bool:
        # A spec that was read back from the engine names its runtime, and a task does not.
        return covers({"Runtime": "container", **task["Spec"]}, self._spec["TaskTemplate"])

    def _running(self, tasks: Sequence[Any]) -> list[Any]:
        """Those that run on the nodes that count, with the old spec or the new one."""
        if "Global" in self._spec["Mode"]:
            # Swarm leaves the balancer of a paused node as it is.
            nodes = self._stack.schedulable_node_ids()
        else:
            nodes = self._stack.usable_node_ids()
        return [
            task
            for task in tasks
            if task["Status"]["State"] == "running" and task["NodeID"] in nodes
        ]

    def _raise_if_failed(self, service: Any, tasks: Sequence[Any]) -> None:
        failed = [
            task
            for task in tasks
            if task["Status"]["State"] in _FAILED_STATES
            and task["ID"] not in self._ended_earlier
            and self._has_spec(task)
        ]
        failed.sort(key=lambda task: task["CreatedAt"])
        if self.is_needed and _update_state(service).startswith("rollback"):
            prefix = f"rolled back to {image_of(service['Spec']['TaskTemplate'])}: "
            if failed:
                raise self._error_of(failed[0], prefix)
            message = service["UpdateStatus"].get("Message")
            raise VsmgwError(f"{prefix}{self.service_name}: {message}")
        if len(failed) >= _MAX_FAILED_TASKS:
            raise self._error_of(failed[-1])

    def _error_of(self, task: Any, prefix: str = "") -> VsmgwError:
        node = self._stack.node_name(task) or "no node"
        cause = task["Status"].get("Err") or "it ended"
        if "no such image" in cause.lower():
            image = image_of(task["Spec"])
            return InputError(
                f"{prefix}{node} lacks the image {image}: push it to a registry and name it with "
                f"--image, or run `docker save {image} | ssh {node} docker load` for each node"
            )
        cause = logs.last_line(self._stack, self.service_name, task["ID"]) or cause
        return VsmgwError(f"{prefix}{self.service_name} failed on {node}: {cause}")


def _why_stuck(tasks: Sequence[Any]) -> str:
    for task in tasks:
        if task["DesiredState"] != "shutdown" and task["Status"].get("Err"):
            return str(task["Status"]["Err"])
    return "see `vsmgw logs`"


def _wait(changes: Sequence[_Change], start_s: float, progress: Progress) -> dict[str, float]:
    """Returns the seconds that each change took, if it was needed."""
    began = time.monotonic()
    took_s = {}
    # Longer than Swarm takes to give a replica up, so that its own verdict comes first.
    patience_s = start_s + 4 * STOP_TIMEOUT_S
    waiting = list(changes)
    while True:
        for change in [each for each in waiting if each.is_done(patience_s)]:
            waiting.remove(change)
            if change.is_needed:
                name = change.service_name
                took_s[name] = time.monotonic() - began
                state = "renewed" if change.before else "ready"
                progress(f"{name} is {state} after {took_s[name]:.1f} s")
        if not waiting:
            return took_s
        time.sleep(POLL_S)


def _undo(stack: Stack, changes: Sequence[_Change], start_s: float, progress: Progress) -> None:
    stack.remove([change.service_name for change in changes if change.before is None])
    present = stack.services()
    reversals = []
    for change in changes:
        name = change.service_name
        if change.before is None or name not in present:
            continue
        reversal = _Change(stack, name, change.before["Spec"], present[name])
        if reversal.is_needed:
            progress(f"Rolling {name} back")
            reversal.begin()
            reversals.append(reversal)
    _wait(reversals, start_s, progress)


def roll_out(
    stack: Stack, stages: Sequence[Mapping[str, Spec]], start_s: float, progress: Progress
) -> dict[str, float]:
    """One stage after another, each with its specs by service name. A failure undoes them all."""
    begun: list[_Change] = []
    took_s: dict[str, float] = {}
    try:
        for stage in stages:
            present = stack.services()
            changes = [_Change(stack, name, stage[name], present.get(name)) for name in stage]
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


def _misplaced_replicas(stack: Stack, service_name: str) -> int:
    """How many replicas would have to move for the nodes to have equal shares."""
    places = [task.node_id for task in stack.tasks(service_name)]
    nodes = stack.schedulable_node_ids()
    share, remainder = divmod(len(places), len(nodes) or 1)
    fullest_first = sorted((places.count(node) for node in nodes), reverse=True)
    misplaced = 0
    for rank, count in enumerate(fullest_first):
        fair_count = share + 1 if rank < remainder else share
        misplaced += max(0, count - fair_count)
    return misplaced


def spread(stack: Stack, service_name: str, spec: Spec, start_s: float, progress: Progress) -> None:
    """Even out a service's replicas over the nodes, since an update may leave two on one.

    Swarm never moves a running replica. But it puts an added one on the emptiest node, and takes
    a surplus one from the fullest. So adding one and removing one moves one.
    """
    with_one_more = {**spec, "Mode": {"Replicated": {"Replicas": stack.wanted(spec) + 1}}}
    for _ in range(_misplaced_replicas(stack, service_name)):
        progress(f"Moving a replica of {service_name} to an emptier node")
        for step in (with_one_more, spec):
            roll_out(stack, [{service_name: step}], start_s, no_progress)
