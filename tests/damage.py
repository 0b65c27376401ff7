"""Ways to damage the files of the example three-sites, for each target."""

import json
import re


def edit(bundle, name, pattern, replacement):
    text, count = re.subn(pattern, replacement, (bundle / name).read_text(), flags=re.MULTILINE)
    assert count, f"{pattern} is not in {name}"
    (bundle / name).write_text(text)


def append_flow(bundle, site, flow):
    cookie = json.loads((bundle / "manifest.json").read_text())["settings"]["cookie"]
    edit(bundle, f"ovs/{site}/flows.txt", r"\Z", f"cookie={cookie},{flow}\n")


# The site and the demand to blame; the change to an OVS file; and the change to entries.json.
_DAMAGE = {
    "a deleted forwarding rule": (
        ("Bergen", "replication"),
        ("flows", r"^.*mpls_label=.*group:.*\n", ""),
        (r"^.*swap_with_backup.*\n", ""),
    ),
    "a changed output port": (
        ("Trondheim", "replication"),
        ("flows", r"vlan_vid,output:1", "vlan_vid,output:2"),
        (r'"port": 1, "ethertype"', '"port": 2, "ethertype"'),
    ),
    "a skewed split": (
        ("Oslo", "replication"),
        ("groups", r"weight:168\b(.*)weight:87\b", r"weight:140\1weight:115"),
        (r"\[0, 168\](.*\n.*)\[169, 255\]", r"[0, 140]\1[141, 255]"),
    ),
    "wrong class bits": (
        ("Oslo", "web"),
        ("groups", r"set_field:0->mpls_tc,set_queue:0", "set_field:4->mpls_tc,set_queue:4"),
        (r'"queue": 4', '"queue": 0'),
    ),
    "a changed meter": (
        ("Oslo", "voice"),
        ("meters", r"rate=100000,", "rate=100001,"),
        (r'"bytes_per_s": 12500000,', '"bytes_per_s": 12500200,'),
    ),
    "a changed second meter": (
        ("Oslo", "replication"),
        ("meters", r"rate=7900000,", "rate=9000000,"),
        (r'"bytes_per_s": 987500000,', '"bytes_per_s": 999000000,'),
    ),
    "a changed burst": (
        ("Oslo", "voice"),
        ("meters", r"burst_size=25000$", "burst_size=1000"),
        (r'"burst_bytes": 3125000\}', '"burst_bytes": 125000}'),
    ),
    "a meter left out": (("Oslo", "web"), ("flows", r"meter:10000,", ""), (r'^.*"pair_meter", "index": 1,.*\n', "")),
    "a wrong pointer write": (
        ("Oslo", "web"),
        ("pointers", r"write_metadata:0x[1-9]", "write_metadata:0x0"),
        (r'"number": [1-9]', '"number": 0'),
    ),
    "a wrong VLAN": (
        ("Trondheim", "replication"),
        ("flows", "4396->vlan_vid", "4397->vlan_vid"),
        ('"vlan": 300', '"vlan": 301'),
    ),
    "a wrong next hop": (("Bergen", "web"), ("flows", "00:02->eth_dst", "00:03->eth_dst"), ('20:00:02"', '20:00:03"')),
}
KINDS = list(_DAMAGE)


def damage(bundle, target, kind):
    """Gives the site and the demand that must be blamed."""
    (site, demand), (file, *for_ovs), for_p4 = _DAMAGE[kind]
    if target == "ovs":
        edit(bundle, f"ovs/{site}/{file}.txt", *for_ovs)
    else:
        edit(bundle, f"p4/{site}/entries.json", *for_p4)
    return site, demand
