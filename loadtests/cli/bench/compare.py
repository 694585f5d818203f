"""`vsmgw bench compare`."""

from pathlib import Path

import click

from vsmgw.cli.common import json_option, print_json, print_table, printable, say
from vsmgw.errors import InputError


@click.command()
@click.argument("before", metavar="A", type=click.Path(path_type=Path))
@click.argument("after", metavar="B", type=click.Path(path_type=Path))
@click.option("--check", is_flag=True, help="Exit with 1 if vsmgw got worse beyond the noise.")
@json_option
def compare(before: Path, after: Path, check: bool, as_json: bool) -> None:
    """Show the change from run A to run B beside their noise.

    Each is a folder or its results.json.

    \b
    Example:
      vsmgw bench compare out/before out/after
    """
    from loadtests.bench import compare, results

    old = results.read(before)
    new = results.read(after)
    found = compare.changes(old, new)
    if not found:
        raise InputError("the two runs have no case in common")
    for note in compare.caveats(old, new):
        say(printable(note))
    if as_json:
        print_json([each._asdict() for each in found])
    else:
        rows = [
            (
                each.case,
                each.metric,
                results.number(each.before),
                results.number(each.after),
                each.unit,
                None if each.change is None else f"{each.change:+.1%}",
                None if each.noise is None else f"{each.noise:.1%}",
                each.verdict,
            )
            for each in found
        ]
        print_table(("Case", "Metric", "A", "B", "Unit", "Change", "Noise", "Verdict"), rows)
    ours = {each.case for each in new.figures if not each.reference}
    if check and any(each.verdict == "worse" and each.case in ours for each in found):
        raise SystemExit(1)
