"""Arguments and options that several commands share."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from wanloom.compiler.settings import Settings
from wanloom.errors import InputError, Problem, quote
from wanloom.model.quantities import parse_share

_DEFAULTS = Settings()


def _setting(name: str, metavar: str, meaning: str) -> Any:
    default = getattr(_DEFAULTS, name)
    shown = "-".join(map(str, default)) if isinstance(default, tuple) else hex(default) if name == "cookie" else default
    text = meaning if default is None else f"{meaning} Default: {shown}."
    return typer.Option(metavar=metavar, help=text, show_default=False, rich_help_panel="Room on the switches")


NetworkFile = Annotated[Path, typer.Argument(metavar="NETWORK", help="The sites and links, as YAML.")]
DemandsFile = Annotated[Path, typer.Argument(metavar="DEMANDS", help="The promises asked for, as CSV.")]
PlanFile = Annotated[Path, typer.Argument(metavar="PLAN", help="A plan.json.")]
BundleFolder = Annotated[Path, typer.Argument(metavar="DIR", help="A bundle, from compile or run.")]
OutputFolder = Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder for the bundle.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON document, and nothing else.")]
Scheme = Annotated[str, typer.Option(metavar="bate", help="The planning method.")]
RecoveryName = Annotated[
    str, typer.Option(metavar="greedy|none", help="With none, failover tables change no reservation.")
]
Overhead = Annotated[
    str, typer.Option(metavar="SHARE", help="The share of each line rate that labels and framing take, such as 2%.")
]
Targets = Annotated[
    list[str] | None, typer.Option("--target", metavar="ovs|p4", help="The switches to compile for. Default: all.")
]
BackEnd = Annotated[
    str | None,
    typer.Option(
        metavar="model|ovs|bmv2", help="Where to try the rules. Default: the first of ovs, bmv2 and model that can run."
    ),
]
EntryTable = Annotated[int | None, _setting("entry_table", "N", "The table of the one flow that leads to wanloom's.")]
EntryPriority = Annotated[int | None, _setting("entry_priority", "N", "That flow's priority.")]
FallThrough = Annotated[
    int | None, _setting("fall_through", "N", "The table for unclaimed packets. Default: on in the entry table.")
]
FirstTable = Annotated[int | None, _setting("first_table", "N", "The first of wanloom's seven tables.")]
GroupIds = Annotated[str | None, _setting("group_ids", "A-B", "The range of group ids.")]
MeterIds = Annotated[str | None, _setting("meter_ids", "A-B", "The range of meter ids.")]
Labels = Annotated[str | None, _setting("labels", "A-B", "The range of MPLS labels.")]
Cookie = Annotated[str | None, _setting("cookie", "N", "The cookie of wanloom's flows; it takes N + 1 too.")]


def settings_from(parameters: dict[str, Any]) -> Settings:
    """The settings among a command's parameters."""
    values = {name: parameters[name] for name in Settings.model_fields if parameters[name] is not None}
    for name, text in values.items():
        if name == "cookie":
            if not re.fullmatch(r"[1-9][0-9]{0,19}|0x[0-9a-fA-F]{1,16}", text):
                raise _bad_option(name, f"{quote(text)} is not a number above 0, such as 0x5a00")
            values[name] = int(text, 0)
        elif isinstance(text, str):
            if not re.fullmatch(r"[0-9]{1,10}-[0-9]{1,10}", text):
                raise _bad_option(name, f"{quote(text)} is not a range, such as 1000-1999")
            values[name] = text.split("-")
    return Settings.checked(**values)


def overhead_from(text: str) -> float:
    try:
        return parse_share(text)
    except ValueError as error:
        raise _bad_option("overhead", str(error)) from None


def _bad_option(name: str, cause: str) -> InputError:
    return InputError(Problem("bad-value", f"--{name.replace('_', '-')}: {cause}"))


class LinkListCommand(TyperCommand):
    """Lets `--down A B` stand for `--down A --down B`, and `--down` alone for no link. Likewise other lists."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        spelled_out, listing = [], None
        for word in args:
            if word.startswith("-"):
                listing = word if word in ("--down", "--was-down", "--cut", "--overload", "--demand") else None
            if word != listing:
                spelled_out += [listing, word] if listing else [word]
        return super().parse_args(ctx, spelled_out)
