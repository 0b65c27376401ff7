"""The commands run, plan, check, compile, rules and verify."""

from pathlib import Path
from typing import Annotated

import typer

import wanloom
from wanloom.cli import flags as o
from wanloom.cli import reading
from wanloom.cli.console import MAX_LINES_SHOWN, reporting_errors, say, say_json, shortened, showing_progress
from wanloom.cli.summaries import bundle_json, plan_json, say_bundle, say_plan, say_rules_by_switch, say_verification
from wanloom.compiler.bundle import is_bundle, read_manifest
from wanloom.compiler.compilation import REPORT_FILE
from wanloom.errors import InputError, counted
from wanloom.formats.disk.output import refuse_inputs
from wanloom.garbage import abandon
from wanloom.model.checks.problems import unknown
from wanloom.report.summary import admission_lines, network_lines

app = typer.Typer()


@app.command(cls=o.ListCommand, epilog="Example: wanloom run network.yaml demands.csv -o out")
@reading.with_assumptions()
def run(
    context: typer.Context,
    network_file: o.NetworkFile,
    output: o.OutputFolder,
    demands_file: o.DemandsFile = None,
    on: o.BackEnd = None,
    scheme: o.Scheme = "bate",
    admission: o.Admission = "online",
    objective: o.Objective = "bandwidth",
    scheduling: o.Scheduling = "bandwidth",
    recovery: o.Recovery = None,
    tunnels: o.Tunnels = None,
    overhead: o.Overhead = "0",
    scratch: o.Scratch = "0",
    allocation: o.AllocationFile = None,
    at: o.At = None,
    previous: o.Previous = None,
    may_drop: o.MayDrop = None,
    may_drop_any: o.MayDropAny = False,
    time_limit: o.TimeLimit = None,
    workers: o.Workers = None,
    cluster: o.Cluster = None,
    targets: o.Targets = None,
    as_json: o.AsJson = False,
    entry_table: o.EntryTable = None,
    entry_priority: o.EntryPriority = None,
    fall_through: o.FallThrough = None,
    first_table: o.FirstTable = None,
    group_ids: o.GroupIds = None,
    meter_ids: o.MeterIds = None,
    labels: o.Labels = None,
    cookie: o.Cookie = None,
    encap: o.Encap = None,
    split: o.Split = None,
    unclaimed: o.Unclaimed = None,
) -> None:
    """Plan, compile, verify and report in one go."""
    with reporting_errors(as_json=as_json), showing_progress() as progress:
        network, demands = reading.read_inputs(context.params)
        planning = o.planning_from(context.params, network, demands)
        old = previous if previous and is_bundle(previous) else None
        result = wanloom.run(
            network,
            demands,
            output,
            on=on,
            targets=targets,
            settings=o.settings_from(context.params, read_manifest(old).settings if old else None),
            previous_bundle=old,
            progress=progress,
            **planning,
        )
    if as_json:
        planned = plan_json(result.plan, planning.get("previous"))
        say_json({**result.verification.to_json(), **planned, **bundle_json(result.bundle)})
    else:
        say_plan(result.plan, planning.get("previous"))
        say_bundle(result.bundle, result.plan.network)
        say_verification(result.verification, output, by_default=on is None)
        say([f"Wrote {output}. Start with {output / REPORT_FILE}."])
    raise typer.Exit(not result.verification.ok)


@app.command(cls=o.ListCommand, epilog="Example: wanloom plan network.yaml demands.csv --from plan.json -o next.json")
@reading.with_assumptions()
def plan(
    context: typer.Context,
    network_file: o.NetworkFile,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="PLAN", help="The plan.json to write.")],
    demands_file: o.DemandsFile = None,
    scheme: o.Scheme = "bate",
    admission: o.Admission = "online",
    objective: o.Objective = "bandwidth",
    scheduling: o.Scheduling = "bandwidth",
    recovery: o.Recovery = None,
    tunnels: o.Tunnels = None,
    overhead: o.Overhead = "0",
    scratch: o.Scratch = "0",
    allocation: o.AllocationFile = None,
    at: o.At = None,
    previous: o.Previous = None,
    may_drop: o.MayDrop = None,
    may_drop_any: o.MayDropAny = False,
    time_limit: o.TimeLimit = None,
    workers: o.Workers = None,
    cluster: o.Cluster = None,
    targets: Annotated[
        list[str] | None,
        typer.Option(
            "--target", metavar=o.TARGETS, help="Whose rules count towards a rule_limit. Default: as for compile."
        ),
    ] = None,
    require_all: Annotated[
        bool, typer.Option("--require-all", help="Exit 1 if a demand, or a change to one, is rejected.")
    ] = False,
    as_json: o.AsJson = False,
) -> None:
    """Admit the demands that can be kept, schedule them and precompute recovery."""
    with reporting_errors(as_json=as_json), showing_progress() as progress:
        network, demands = reading.read_inputs(context.params)
        planning = o.planning_from(context.params, network, demands)
        refuse_inputs([output], reading.files_read(context.params))
        planned = wanloom.plan(network, demands, targets=targets, progress=progress, **planning)
        wanloom.write_plan(planned, output)
        abandon(planned)
    asked = (*planned.demands, *planned.bookings) if require_all else ()
    missing = sum(not each.admitted or each.keeps_earlier_terms for each in asked)
    if as_json:
        say_json({"ok": not missing, **plan_json(planned, planning.get("previous"))})
    else:
        say_plan(planned, planning.get("previous"))
        say([f"Wrote {output}."])
        say([f"--require-all fails on {counted(missing, 'demand')}."] * bool(missing), "bold red", to_stderr=True)
    raise typer.Exit(bool(missing))


@app.command(epilog="Example: wanloom check plan.json")
def check(plan_file: o.PlanFile, as_json: o.AsJson = False) -> None:
    """Recompute a plan's capacities and certificates, from the plan alone."""
    with reporting_errors(as_json=as_json):
        planned = wanloom.read_plan(plan_file)
    audit = wanloom.check(planned)
    if as_json:
        say_json({"ok": audit.ok, "faults": audit.faults, "availability": audit.availability_by_demand})
    elif audit.ok:
        say(["The plan holds: every link has room in every table, and every certificate is true."], "bold green")
        say([*admission_lines(planned), *network_lines(planned)])
    else:
        say([f"The plan FAILS its check, with {counted(len(audit.faults), 'fault')}:"], "bold red")
        say(f"  {line}" for line in shortened(audit.faults, MAX_LINES_SHOWN, "; --json lists them all"))
    raise typer.Exit(not audit.ok)


@app.command("compile", epilog="Example: wanloom compile plan.json -o out --target ovs --entry-table 5")
def compile_plan(
    context: typer.Context,
    plan_file: o.PlanFile,
    output: o.OutputFolder,
    targets: o.Targets = None,
    previous: Annotated[
        Path | None, typer.Option("--from", metavar="OLD_DIR", help="Keep this bundle's labels, ids and settings.")
    ] = None,
    workers: o.Workers = None,
    cluster: o.Cluster = None,
    as_json: o.AsJson = False,
    entry_table: o.EntryTable = None,
    entry_priority: o.EntryPriority = None,
    fall_through: o.FallThrough = None,
    first_table: o.FirstTable = None,
    group_ids: o.GroupIds = None,
    meter_ids: o.MeterIds = None,
    labels: o.Labels = None,
    cookie: o.Cookie = None,
    encap: o.Encap = None,
    split: o.Split = None,
    unclaimed: o.Unclaimed = None,
) -> None:
    """Write every site's rules. A plan that fails its check is refused."""
    with reporting_errors(as_json=as_json):
        settings = o.settings_from(context.params, read_manifest(previous).settings if previous else None)
        planned = wanloom.read_plan(plan_file)
        bundle = wanloom.compile_bundle(
            planned, output, targets=targets, settings=settings, previous=previous, workers=workers, cluster=cluster
        )
        abandon(planned)
    if as_json:
        say_json({"ok": True, **bundle_json(bundle)})
    else:
        say_bundle(bundle, planned.network)
        say_rules_by_switch(bundle, planned.network)
        say([f"Wrote {output}. It is not verified yet: that is the job of wanloom verify."])


@app.command(
    cls=o.ListCommand,
    epilog="Example: wanloom rules out --down A-B B-C --site A | ovs-ofctl -O OpenFlow15 bundle br-wan -",
)
def rules(
    folder: o.BundleFolder,
    down: Annotated[
        list[str] | None, typer.Option(metavar="LINK...", help="The links, homes, switches and sites that are down.")
    ] = None,
    site: Annotated[str | None, typer.Option("--site", metavar="SITE", help="Print only this switch's writes.")] = None,
    target: Annotated[str | None, typer.Option(metavar=o.TARGETS, help="Default: the bundle's first.")] = None,
    staged: Annotated[
        bool, typer.Option("--staged", help="Lower reserved rates in one round, and raise them in a second.")
    ] = False,
    was_down: Annotated[
        list[str] | None, typer.Option(metavar="LINK...", help="The state to stage from. Default: nothing down.")
    ] = None,
    recompute: Annotated[
        bool, typer.Option("--recompute", help="Add an overlay, if one serves more than the tables do in this state.")
    ] = False,
    was_recomputed: Annotated[
        bool, typer.Option("--was-recomputed", help="First take off the overlay of the state in --was-down.")
    ] = False,
    as_json: o.AsJson = False,
) -> None:
    """Print the writes that bring each switch to the state with these links down."""
    with reporting_errors(as_json=as_json):
        before = was_down or ([] if staged else None)
        rounds = wanloom.rules(
            folder, down or (), target=target, staged_from=before, recompute=recompute, was_recomputed=was_recomputed
        )
        network = wanloom.read_plan(folder / "plan.json").network
        kind = "site" if network.switch_by_name.keys() == network.site_by_name.keys() else "switch"
        if site is not None:
            if site not in network.switch_by_name:
                raise InputError(unknown(kind, site, network.switch_by_name, "--site names", ()))
            rounds = [{site: writes[site]} if site in writes else {} for writes in rounds]
    if as_json:
        say_json({"ok": True, "down": down or [], "rounds": rounds})
        return
    for number, writes in enumerate(rounds, 1):
        if len(rounds) > 1:
            say([f"# round {number} of {len(rounds)}: finish each round at every {kind} before the next"])
        say(line for name, lines in writes.items() for line in (f"# {network.describe_switch(name)}", *lines))


@app.command(epilog="Example: wanloom verify out --on ovs")
def verify(
    folder: o.BundleFolder,
    on: o.BackEnd = None,
    sample: Annotated[
        int | None, typer.Option(min=0, metavar="N", help="Send packets through only this many of the failures.")
    ] = None,
    brokers: o.Brokers = False,
    silent: o.Silent = False,
    workers: o.Workers = None,
    cluster: o.Cluster = None,
    as_json: o.AsJson = False,
) -> None:
    """Show that a bundle's files forward as its plan says, with nothing down and as links fail."""
    with reporting_errors(as_json=as_json), showing_progress() as progress:
        verification = wanloom.verify(
            folder,
            on=on,
            sample=sample,
            brokers=brokers,
            silent=silent,
            workers=workers,
            cluster=cluster,
            progress=progress,
        )
    if as_json:
        say_json(verification.to_json())
    else:
        say_verification(verification, folder, by_default=on is None)
    raise typer.Exit(not verification.ok)
