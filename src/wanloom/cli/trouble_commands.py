"""The commands for troubleshooting: trace, diff and rollback."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import wanloom
from wanloom.cli import flags as o
from wanloom.cli.console import MAX_LINES_SHOWN, reporting_errors, say, say_json, say_table, shortened, showing_progress
from wanloom.cli.operate_commands import AllowEnded, AllowOverload, InventoryFile, say_applied
from wanloom.cli.summaries import say_differences
from wanloom.compiler.compilation import PLAN_FILE
from wanloom.errors import InputError, Problem, counted, listed
from wanloom.model.quantities import format_bandwidth, format_size

if TYPE_CHECKING:
    from wanloom.bmv2_testbed.tracing import TracedPath

app = typer.Typer()


@app.command(cls=o.ListCommand, epilog="Example: wanloom trace out DC1 'dst=10.9.1.1 proto=tcp dport=443' --down A-B")
def trace(
    folder: o.BundleFolder,
    site: Annotated[str, typer.Argument(metavar="SITE", help="The site, or the switch, at which it enters.")],
    packet: Annotated[str, typer.Argument(metavar="PACKET", help="Its fields, as in a match.")],
    down: Annotated[
        list[str] | None, typer.Option(metavar="LINK...", help="The links, homes, switches and sites that are down.")
    ] = None,
    attachment: Annotated[str | None, typer.Option(metavar="NAME", help="Needed if the site has several.")] = None,
    target: Annotated[str | None, typer.Option(metavar=o.TARGETS, help="Default: the bundle's first.")] = None,
    inventory: Annotated[Path | None, typer.Option(metavar="FILE", help="Read the rules from these switches.")] = None,
    as_json: o.AsJson = False,
) -> None:
    """Follow one packet through a bundle's rules, or through those that the switches hold."""
    with reporting_errors(as_json=as_json):
        found = wanloom.trace(
            folder, site, packet, down=down or (), attachment=attachment, target=target, inventory=inventory
        )
    if as_json:
        say_json({"ok": True, "delivered": found.is_delivered, **asdict(found)})
        return
    say([f"The packet {found.packet}" + f", with {listed(list(found.down))} down" * bool(found.down)])
    owner = (
        "no demand" if found.demand is None else f"demand {found.demand}" + f", pair {found.pair}" * bool(found.pair)
    )
    say([f"belongs to {owner}."], "bold")
    for path in found.paths:
        _say_path(path)
    say((f"note: {note}" for note in found.notes), "yellow")


def _say_path(path: "TracedPath") -> None:
    say([f"{100 * path.share:.4g}% of such flows: {' > '.join(path.sites)}"], "bold red" if path.dropped else "bold")
    for each in path.policers:
        limits = f"{format_bandwidth(each.rate_bps)}, with a burst of {format_size(each.burst_bytes)}"
        say([f"  {path.sites[0]}: policer {each.id} passes {limits}"])
    say(
        f"  {h.switch}: out of port {h.port} on {h.link}, with label {h.label}, in the {h.queue} queue"
        for h in path.hops
    )
    end = f"it goes no further, as {path.dropped}" if path.dropped else f"it leaves the WAN by port {path.exit_port}"
    say([f"  {path.sites[-1]}: {end}"])


@app.command(epilog="Example: wanloom diff out next")
def diff(
    old: Annotated[Path, typer.Argument(metavar="OLD", help="A plan.json, or a bundle.")],
    new: Annotated[Path, typer.Argument(metavar="NEW", help="Another.")],
    as_json: o.AsJson = False,
) -> None:
    """Show what differs between two plans or bundles: the network, the demands and the rules."""
    with reporting_errors(as_json=as_json):
        found = wanloom.diff(old, new)
    if as_json:
        say_json({"ok": True, "same": found.is_same, **asdict(found)})
        return
    for title, lines in (("network", found.network), ("settings", found.settings)):
        say([f"In the {title}:"] * bool(lines), "bold")
        say(f"  {line}" for line in shortened(lines, MAX_LINES_SHOWN, "; --json lists them all"))
    say_differences(list(found.demands))
    for target, by_switch in found.rules.items():
        totals = (
            f"{sum(own[kind] for own in by_switch.values()):,} {kind}" for kind in ("added", "changed", "removed")
        )
        where = f"{len(by_switch):,} switch{'es' * (len(by_switch) > 1)}"
        say([f"Rules for {target}, at {where}: {listed(list(totals))}."], "bold")
    if old.is_dir() and new.is_dir() and not found.rules:
        say(["No rule differs."], "bold")
    if found.clash:
        say([f"apply can't change over, as {found.clash}. Compile the new plan with --from {old}."], "yellow")


@app.command(epilog="Example: wanloom rollback inventory.yaml --to 2 --dry-run")
def rollback(
    inventory: InventoryFile,
    to: Annotated[int | None, typer.Option(metavar="N", help="How many bundles to go back. Default: 1.")] = None,
    listing: Annotated[
        bool, typer.Option("--list", help="Show the bundles that there are, and write nothing.")
    ] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the difference, and write nothing.")] = False,
    allow_overload: AllowOverload = False,
    allow_ended: AllowEnded = False,
    as_json: o.AsJson = False,
) -> None:
    """Return the switches to one of the last ten bundles, without loss."""
    with reporting_errors(as_json=as_json), showing_progress() as progress:
        history = wanloom.bundle_history(inventory)
        if listing and to is not None:
            raise InputError(Problem("bad-value", "give either --list or --to"))
        if listing:
            _say_history(history, as_json=as_json)
            return
        place = 1 if to is None else to
        plan = wanloom.read_plan(history[place].folder / PLAN_FILE) if 0 < place < len(history) else None
        applied = wanloom.rollback(
            inventory, place, dry_run=dry_run, allow_overload=allow_overload, allow_ended=allow_ended, progress=progress
        )
    if as_json:
        say_json({"ok": True, **asdict(applied)})
    elif plan:
        say_applied(applied, plan.network, f"the plan of {counted(place, 'bundle')} ago", dry_run=dry_run, check=False)


def _say_history(history: list["wanloom.EarlierBundle"], *, as_json: bool) -> None:
    rows = [
        {"to": place, "since": each.since and each.since.isoformat(), "folder": str(each.folder)}
        for place, each in enumerate(history)
    ]
    if as_json:
        say_json({"ok": True, "bundles": rows})
    elif rows:
        cells = [[str(row["to"] or "now"), str(row["since"] or "unknown"), str(row["folder"])] for row in rows]
        say_table(["--to", "in force since", "copy"], cells)
    else:
        say(["Nothing has been applied with this inventory."])
