"""The commands for a live network: discover, update, apply, agent and status."""

import contextlib
import json
import signal
import time
from collections import Counter
from dataclasses import asdict
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated

import typer

import wanloom
from wanloom.cli import flags as o
from wanloom.cli.console import MAX_LINES_SHOWN, reporting_errors, say, say_json, say_table, shortened, showing_progress
from wanloom.cli.reading import assumptions_from, with_assumptions
from wanloom.errors import WanloomError, counted, listed
from wanloom.formats.disk.output import refuse_inputs, refuse_overwrite, write_file
from wanloom.formats.json_layout import format_json
from wanloom.model.quantities import parse_duration

app = typer.Typer()

InventoryFile = Annotated[Path, typer.Argument(metavar="INVENTORY", help="Each switch's address, as YAML.")]
AllowOverload = Annotated[
    bool, typer.Option("--allow-overload", help="If every sequence overloads a link, take the one that does so least.")
]
MaxSteps = Annotated[
    int | None, typer.Option(metavar="N", help="The longest sequence to look for. Default: 16, or what scratch needs.")
]
ConfirmAssigned = Annotated[
    bool, typer.Option("--confirm-assigned", help="Accept the ports and matches that wanloom chose itself.")
]
AllowEnded = Annotated[
    bool, typer.Option("--allow-ended", help="Install a snapshot of booked windows even if its time has passed.")
]
Hold = Annotated[str, typer.Option(metavar="TIME", help="How long a link must be up again to be trusted.")]
Recompute = Annotated[
    bool, typer.Option("--recompute/--no-recompute", help="Work out an overlay for a state that no table foresaw.")
]
_STATUS_S, _RETRY_S = 1, 5
_DISCOVERED = "Discovered on the switches of"


def parse_wait(text: str) -> float:
    return 0 if text.strip() == "0" else parse_duration(text)


@app.command(epilog="Example: wanloom discover inventory.yaml --failure-probability 0.1% -o network.yaml")
@with_assumptions(for_demands=False, without=("cuts_per_1000km", "sites", "planes"))
def discover(
    context: typer.Context,
    inventory: InventoryFile,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="NETWORK.yaml", help="The network to write.")],
    as_json: o.AsJson = False,
) -> None:
    """Write the links that the switches really have, with their ports, as a network."""
    with reporting_errors(as_json=as_json):
        assume = assumptions_from(context.params)
        refuse_inputs([output], [inventory, assume.outages])
        # A network that someone wrote has attachments and figures that no switch can tell again.
        is_again = output.is_file() and output.read_bytes().startswith(f"# {_DISCOVERED}".encode())
        if output.is_file() and not is_again:
            refuse_overwrite(output.parent, [output.name], [])
        found = wanloom.discover(inventory, assume)
        wanloom.write_network(found.network, output, [f"{_DISCOVERED} {inventory.as_posix()}.", *found.notes])
    counts = {"switches": len(found.network.switch_by_name), "links": len(found.network.links)}
    if as_json:
        say_json({"ok": True, **counts, "notes": list(found.notes), "files": [str(output)]})
        return
    say((f"note: {note}" for note in found.notes), "yellow", to_stderr=True)
    say([f"Found {counted(counts['links'], 'link')} between {counts['switches']:,} switches."], "bold")
    say([f"Wrote {output}."])


@app.command(epilog="Example: wanloom update plan.json next.json -o steps.json")
def update(
    old_file: Annotated[Path, typer.Argument(metavar="OLD_PLAN", help="The plan that traffic follows now.")],
    new_file: Annotated[Path, typer.Argument(metavar="NEW_PLAN", help="The plan that it is to follow.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The stages, as JSON.")],
    allow_overload: AllowOverload = False,
    max_steps: MaxSteps = None,
    as_json: o.AsJson = False,
) -> None:
    """Find the fewest steps from one plan to another that overload no link."""
    with reporting_errors(as_json=as_json):
        files = [o.plan_in(path) for path in (old_file, new_file)]
        old, new = map(wanloom.read_plan, files)
        refuse_inputs([output], files)
        found = wanloom.update(old, new, max_steps=max_steps, allow_overload=allow_overload)
        write_file(output, format_json(found.to_json()))
    if as_json:
        say_json({"ok": True, **{key: value for key, value in found.to_json().items() if key != "stages"}})
        return
    clean = "" if found.warning else ", and no link is overloaded in whichever order switches act"
    say([f"The update takes {counted(found.steps, 'step')}{clean}." if found.steps else "No traffic moves."], "bold")
    say([found.warning], "yellow")
    say([f"Wrote {output}."])


@app.command(epilog="Example: wanloom apply out inventory.yaml --dry-run")
def apply(
    folder: o.BundleFolder,
    inventory: InventoryFile,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Show the difference, and write nothing.")] = False,
    check: Annotated[bool, typer.Option("--check", help="Write nothing, and exit 1 if there is a difference.")] = False,
    previous: Annotated[
        Path | None,
        typer.Option("--from", metavar="OLD_DIR", help="The bundle on the switches, if apply didn't put it there."),
    ] = None,
    confirm_assigned: ConfirmAssigned = False,
    allow_overload: AllowOverload = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace wanloom's rules at once, which may lose packets.")
    ] = False,
    allow_ended: AllowEnded = False,
    max_steps: MaxSteps = None,
    upgrade: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SWITCH", help="Then drain this P4 switch, and give it today's pipeline. May be repeated."
        ),
    ] = None,
    as_json: o.AsJson = False,
) -> None:
    """Put a bundle on the switches: only the difference, in a safe order, and read back."""
    with reporting_errors(as_json=as_json), showing_progress() as progress:
        applied = wanloom.apply(
            folder,
            inventory,
            dry_run=dry_run or check,
            previous=previous,
            confirm_assigned=confirm_assigned,
            allow_overload=allow_overload,
            overwrite=overwrite,
            allow_ended=allow_ended,
            max_steps=max_steps,
            upgrade=upgrade or (),
            progress=progress,
        )
    has_drift = check and bool(applied.changes or applied.dead or applied.port_faults)
    if as_json:
        say_json({"ok": not has_drift, **asdict(applied)})
    else:
        with reporting_errors(as_json=False):
            say_applied(
                applied, wanloom.read_plan(folder / "plan.json").network, str(folder), dry_run=dry_run, check=check
            )
    raise typer.Exit(has_drift)


def say_applied(applied: wanloom.Applied, network: wanloom.Network, goal: str, *, dry_run: bool, check: bool) -> None:
    """Print what it took, or would take, for the switches to hold `goal`."""
    title = network.describe_switch
    lines = [f"{title(site)}: {change}" for site, changes in applied.changes.items() for change in changes]
    signs = Counter(change[0] for changes in applied.changes.values() for change in changes)
    kinds = [
        f"{signs[sign]:,} {word}"
        for sign, word in zip("+~-", ("added", "changed", "removed"), strict=True)
        if signs[sign]
    ]
    places = network.count_switches(len(applied.changes))
    writes = f"{counted(len(lines), 'write')} at {places}: {listed(kinds)}"
    reached = f"T{applied.reached[1:]}"
    if not lines:
        say([f"{reached} hold {goal}. Nothing was written."], "bold" if applied.port_faults else "bold green")
    elif dry_run or check:
        say(lines if dry_run else shortened(lines, MAX_LINES_SHOWN, "; --dry-run lists them all"))
        say([f"The switches differ from {goal} by {writes}. Nothing was written."], "bold red" if check else "bold")
    else:
        say([f"{reached} hold {goal}, as read back. That took {writes}."], "bold green")
    if applied.steps:
        say([f"  Traffic {'would move' if dry_run or check else 'moved'} in {counted(applied.steps, 'step')}."])
    if applied.down:
        keeper = "the brokers keep" if applied.is_through_brokers else "wanloom agent keeps"
        say([f"  Down: {', '.join(applied.down)}. The switches' state is for that; {keeper} it current."])
    if applied.port_faults:
        say(["Their ports are not set up for it. Run its install.sh --ports, or ports.sh, on each:"], "bold red")
        say(shortened([f"  {each}" for each in applied.port_faults], MAX_LINES_SHOWN, "; --json lists them all"))
    say((f"  {note}" for note in (*applied.notes, *applied.unchecked_ports)), "yellow")


@app.command(epilog="Example: wanloom agent out inventory.yaml --status status.json")
def agent(
    context: typer.Context,
    folder: o.BundleFolder,
    inventory: InventoryFile,
    hold: Hold = "2s",
    status: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Keep link state and each pair's counters in this JSON file.")
    ] = None,
    confirm_assigned: ConfirmAssigned = False,
    allow_ended: AllowEnded = False,
    recompute: Recompute = True,
    as_json: Annotated[bool, typer.Option("--json", help="Print each event as a line of JSON.")] = False,
) -> None:
    """Watch links and homes, and keep each switch in the state they call for. SIGHUP takes up DIR anew."""

    def show(event: wanloom.Event) -> None:
        moment = datetime.fromtimestamp(event.at, UTC).isoformat(timespec="milliseconds")
        say(
            [json.dumps(asdict(event))]
            if as_json
            else (f"{moment} {event.kind}: {line}" for line in event.message.split("\n"))
        )

    reloads: list[object] = []
    signal.signal(signal.SIGHUP, lambda *_: reloads.append(None))
    with reporting_errors(as_json=as_json):
        hold_s = o.parsed(context.params, "hold", parse_wait)
        refuse_inputs([status] if status else [], [inventory])
        choices = {"confirm_assigned": confirm_assigned, "allow_ended": allow_ended, "fall_back": True}
        with wanloom.Agent(folder, inventory, on_event=show, hold_s=hold_s, recompute=recompute, **choices) as running:
            last_fault = None
            while True:
                time.sleep(_STATUS_S if running.is_watching else _RETRY_S)
                if reloads or not running.is_watching:
                    reloads.clear()
                    with contextlib.suppress(WanloomError):  # It comes as an event.
                        running.move_to(folder)
                if status and running.is_watching:
                    try:
                        write_file(status, format_json({"format": 1, "at": time.time(), **asdict(running.status())}))
                        last_fault = None
                    except WanloomError as error:  # A full disk must not end failover.
                        if last_fault != (last_fault := str(error)):
                            show(wanloom.Event(time.time(), "error", "", str(error)))


@app.command(epilog="Example: wanloom status inventory.yaml")
def status(
    context: typer.Context,
    inventory: InventoryFile,
    wait: Annotated[str, typer.Option(metavar="TIME", help="How long to wait for them to come to rest.")] = "0",
    as_json: o.AsJson = False,
) -> None:
    """Show every broker's view, and where they differ."""
    with reporting_errors(as_json=as_json):
        found = wanloom.status(inventory, wait_s=o.parsed(context.params, "wait", parse_wait))
    if as_json:
        say_json(found.to_json())
    else:
        _say_status(found)
    raise typer.Exit(not found.ok)


def _say_status(found: "wanloom.NetworkStatus") -> None:
    rows = [[name, _state_of(each), each.version.name, *_view_of(each)] for name, each in found.brokers.items()]
    rows += ([name, "unreachable", "", "", "", ""] for name in found.unreachable)
    say_table(["switch", "state", "plan", "view", "reaches", "down"], rows)
    if (main := found.main) and main.down:
        say([f"Down: {', '.join(main.down)}."])
    for name, broker in found.brokers.items():
        for link, own in broker.links.items():
            doubt = f"it loses {own.loss:.0%} of its echoes" if own.loss else "it has failed lately"
            cause = own.fault or ("it is avoided" if link in broker.avoided else own.is_doubted and doubt)
            say([f"  link {link} at {name}: {cause}"] if cause and not own.is_miscabled else [])
    _say_gateways(found)
    say((f"  at {name}: {each}" for name, own in found.brokers.items() for each in own.port_faults), "yellow")
    if main and main.is_overlay_in_force:
        say([f"The overlay {main.overlay} is in force."])
    if found.ok:
        say(["All brokers agree, and have settled."], "bold green")
    else:
        say(["The brokers differ:"], "bold red")
        say(f"  {each.message}" for each in found.differences)


def _say_gateways(found: "wanloom.NetworkStatus") -> None:
    rows, faults = list[list[str]](), list[str]()
    for switch, broker in found.brokers.items():
        faults += (f"  at {switch}: {each}" for each in broker.host.refusals)
        for name, own in broker.host.gateways.items():
            faults += [f"  gateway {name}@{switch} is down: {own.fault}"] if own.fault else []
            hops = [
                [address, (hop.is_answering and hop.mac) or "no answer", (hop.bgp or "").partition(",")[0]]
                for address, hop in own.next_hops.items()
            ]
            rows += ([f"{name}@{switch}", f"{own.neighbours:,}", *each] for each in hops or [["", "", ""]])
    if rows:
        say_table(["gateway", "neighbours", "next hop", "at", "BGP"], rows)
    say(faults, "yellow")


def _state_of(broker: "wanloom.BrokerStatus") -> str:
    words = (("no switch", broker.unreachable), ("updating", broker.is_lent), ("settled", broker.is_settled))
    return next((word for word, is_so in words if is_so), "waiting" if broker.has_lowered else "writing")


def _view_of(broker: "wanloom.BrokerStatus") -> list[str]:
    if broker.digest is None:
        return ["none", "", ""]
    return [f"{broker.digest:032x}"[:8], str(len(broker.members)), str(len(broker.down))]
