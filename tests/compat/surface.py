"""A version's surface: every name that users, stored data or another version rely on.

A surface maps each subject, such as "command vsmgw up", to its names. A later version may add
subjects and names, but must keep all that a release has. A name that ends in "is required" works
the other way round: it may go, but must not be added to what the release already had.
"""

import json
import re
import sqlite3
import tomllib
from contextlib import closing
from pathlib import Path

import yaml

from tests.compat.sites import Site, metric_families, numbered_readings
from tests.compat.versions import RELEASES_FOLDER
from tests.mqtt.client import Client
from tests.rig import get

REQUIRED = " is required"
POSTGRES = "PostgreSQL"
DEPLOY_FILES = ("compose.yaml", "stack.yaml")
# docs/openapi.yaml lists the others.
_MORE_ROUTES = (
    "GET /",
    "GET /page.js",
    "GET /charts.js",
    "GET /page.css",
    "GET /healthz",
    "GET /readyz",
    "GET /status",
    "GET /metrics",
    "POST /v1/batches",
    "GET /v1/ping",
    "POST /v1/call",
    "POST /v1/results",
    "POST /v1/relay/{recipient}",
)
_TOPICS = ("readings", "sml", "p1")
_TOPIC_NAME_INVALID = 0x90


def snapshot(release):
    return tomllib.loads((RELEASES_FOLDER / release / "surface.toml").read_text())


def breaks(released, current):
    """One sentence for each way in which `current` does not keep what was `released`."""
    found = []
    for subject, names in released.items():
        if subject not in current:
            found.append(f"{subject} is gone")
            continue
        for name in names:
            if name not in current[subject] and not name.endswith(REQUIRED):
                found.append(f"{subject}: `{name}` is gone")
        for name in current[subject]:
            if name.endswith(REQUIRED) and name not in names and _has_parent(name, names):
                found.append(f"{subject}: `{name.removesuffix(REQUIRED)}` is newly required")
    return found


def _has_parent(name, names):
    """A new table may require what it likes, since the release never writes that table."""
    parent, dot, _ = name.rpartition(".")
    return not dot or any(each.startswith(f"{parent}.") for each in names)


def added_columns(released, current):
    """One sentence for each column that a table of the release has gained."""
    found = []
    for subject, names in released.items():
        if subject.startswith(("SQLite", f"{POSTGRES} columns")):
            columns = _columns(names)
            for column in sorted(_columns(current.get(subject, ())) - columns):
                if _has_parent(column, columns):
                    found.append(f"{subject}: `{column}` is new in a released table")
    return found


def _columns(names):
    return {name.partition(":")[0] for name in names if not name.endswith(REQUIRED)}


def collect(version, release, folder):
    """All but PostgreSQL's part. The `release` says which routes are tried.

    The structs come apart, by class, since only their keys have to stay.
    """
    code = json.loads(version.python(Path(__file__).with_name("introspect.py")))
    surface = {f"command {words}": names for words, names in code["commands"].items()}
    surface |= {f"Python {path}": names for path, names in code["python"].items()}
    surface["log events"] = code["log_events"]
    for name in DEPLOY_FILES:
        surface[f"deploy/{name}"] = _deploy_names(version.root / "deploy" / name)
    with Site(version, folder / "site") as site:
        surface |= _running_surface(version, site, _routes_to_try(release))
    return surface, code["structs"]


def match_structs(released, structs):
    """For each released subject "keys of …", the keys of the struct that is most like it.

    So a class may move or get another name. Each struct stands for one subject at most, or a
    large one could hide that a small one has changed.
    """
    pairs = []
    for subject, keys in released.items():
        if subject.startswith("keys of "):
            for location, other_keys in structs.items():
                likeness = len({*keys} & {*other_keys}) / len({*keys, *other_keys})
                pairs.append((likeness, subject, location))
    matched = {}
    taken = set()
    for _, subject, location in sorted(pairs, reverse=True):
        if subject not in matched and location not in taken:
            matched[subject] = structs[location]
            taken.add(location)
    return matched


def json_keys(value, path=""):
    if isinstance(value, dict):
        children = [(f"{path}.{key}".lstrip("."), child) for key, child in value.items()]
    elif isinstance(value, list):
        children = [(f"{path}[]", child) for child in value if isinstance(child, dict)]
    else:
        children = []
    keys = set()
    for child_path, child in children:
        keys |= {child_path, *json_keys(child, child_path)}
    return sorted(key for key in keys if not key.endswith("[]"))


def _deploy_names(path):
    """What `status`, `logs` and `down` find a deployment by, and what `compose-env` fills in."""
    text = path.read_text()
    content = yaml.safe_load(text)
    names = {f"takes {variable}" for variable in re.findall(r"\$\{(VSMGW_\w+)", text)}
    for name, service in content["services"].items():
        names.add(f"service {name}")
        if "container_name" in service:
            names.add(f"container {service['container_name']}")
        names |= {f"label {label}" for label in service.get("labels", ())}
        names |= {f"gives {variable}" for variable in service.get("environment", ())}
    names |= {f"network {each.get('name', name)}" for name, each in content["networks"].items()}
    return sorted(names)


def _routes_to_try(release):
    paths = yaml.safe_load((release.root / "docs" / "openapi.yaml").read_text())["paths"]
    routes = []
    for path, operations in paths.items():
        routes += [f"{method.upper()} {path}" for method in operations if method != "parameters"]
    return [*routes, *_MORE_ROUTES]


def _running_surface(version, site, routes):
    door_port = site.base_port + 9
    ops_urls = {
        "gateway": site.info["gateway_ops_url"],
        "concentrator": site.info["concentrator_ops_url"],
        "door": f"http://127.0.0.1:{door_port}",
    }
    listeners = {"HAN": site.info["han_url"], "WAN": site.info["concentrator_url"]}
    listeners |= {f"{service}'s ops listener": url for service, url in ops_urls.items()}
    door_route = f"127.0.0.1:{site.base_port + 2}={site.base_port + 8}"
    site.spawn(version, "door", "door", "--ops-port", door_port, door_route)
    surface = {"output of init --json": json_keys(site.info)}
    try:
        version.run("up", site.root, "--runtime", "process")
        site.wait_until_ready("door", ops_urls["door"])
        # Some metrics appear only with the first reading.
        site.send(site.meters[0], numbered_readings([1]))
        site.wait_until_forwarded()
        for listener, url in listeners.items():
            surface[f"routes of the {listener}"] = [
                route for route in routes if _is_served(site, url, route)
            ]
        for service, url in ops_urls.items():
            surface[f"metrics of the {service}"] = _metrics(url)
            surface[f"/status of the {service}"] = json_keys(json.loads(get(f"{url}/status")))
        surface["MQTT topics"] = _topics(site)
        status = json.loads(version.run("status", site.root, "--json"))
        surface["output of status --json"] = json_keys(status)
        files = _files(site)
    finally:
        version.run("down", site.root)
    surface["files of a site"] = sorted(files | _files(site))
    for path in sorted(site.root.rglob("*.db")):
        surface[f"SQLite {path.name}"] = _sqlite_names(path)
    return surface


def _is_served(site, url, route):
    """A meter may use no route, so nothing happens. But a route that is there says so."""
    method, path = route.split()
    status, _ = site.request(url + re.sub(r"\{\w+\}", "x", path), site.meters[0], method)
    return status not in (404, 405)


def _metrics(ops_url):
    names = set()
    for family in metric_families(ops_url):
        if not family.name.startswith("vsmgw_"):
            continue
        names.add(f"{family.name} is a {family.type}")
        for sample in family.samples:
            for label, value in sample.labels.items():
                shown = f"{label}={value}" if label == "cause" else label
                names.add(f"{sample.name}{{{shown}}}")
    return sorted(names)


def _topics(site):
    """With MQTT 5, the ack tells an unknown topic from a bad payload."""
    known = []
    with Client(site.info, site.meters[1], version=5) as client:
        for topic in _TOPICS:
            client.send(client.packets([b"?"], topic))
            reason = client.read()[4:5]
            if reason != bytes([_TOPIC_NAME_INVALID]):
                known.append(f"meters/<id>/{topic}")
    return known


def _files(site):
    """Without those that come and go."""
    paths = {str(path.relative_to(site.root)) for path in site.root.rglob("*") if path.is_file()}
    passing = re.compile(r"-(wal|shm)$|(^|/)\.|\.(tmp|new)$|^failures\.jsonl$")
    return {path for path in paths if not passing.search(path)}


def _sqlite_names(path):
    query = """
        SELECT tables.name || '.' || columns.name, lower(columns.type),
               columns."notnull" AND columns.dflt_value IS NULL
        FROM sqlite_master AS tables, pragma_table_info(tables.name) AS columns
        WHERE tables.type = 'table' AND tables.name NOT LIKE 'sqlite%'
        ORDER BY tables.name, columns.cid"""
    with closing(sqlite3.connect(path)) as database:
        columns = database.execute(query).fetchall()
    names = []
    for column, kind, is_required in columns:
        names.append(f"{column}: {kind or 'any'}")
        if is_required:
            names.append(column + REQUIRED)
    return names


def collect_postgres(version, server, folder):
    schema = Site(version, folder / "site-on-postgres", server.url).schema
    in_schema = f"(SELECT oid FROM pg_namespace WHERE nspname = '{schema}')"
    # Composite types count as tables here. Partitions are left out, as they follow the date.
    columns = f"""
        FROM pg_attribute JOIN pg_class ON pg_class.oid = attrelid
        WHERE relnamespace = {in_schema} AND relkind IN ('r', 'p', 'v', 'c')
          AND NOT relispartition AND attnum > 0 AND NOT attisdropped"""
    column_names = f"""
        SELECT relname || '.' || attname || ': ' || format_type(atttypid, NULL) {columns}
        UNION SELECT relname || '.' || attname || '{REQUIRED}' {columns}
          AND attnotnull AND NOT atthasdef AND attidentity = ''"""
    function_names = f"""
        SELECT proname || '(' || oidvectortypes(proargtypes) || ') returns '
          || pg_get_function_result(oid)
        FROM pg_proc WHERE pronamespace = {in_schema}"""

    def ask(query):
        return sorted(server.sql(query).replace(f"{schema}.", "").splitlines())

    return {f"{POSTGRES} columns": ask(column_names), f"{POSTGRES} functions": ask(function_names)}
