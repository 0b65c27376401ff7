"""Ways to damage the OVS files of the example three-sites. Each names the site and the demand that must be blamed."""

import json
import re


def edit(bundle, site, kind, pattern, replacement):
    path = bundle / "ovs" / site / f"{kind}.txt"
    text, count = re.subn(pattern, replacement, path.read_text(), flags=re.MULTILINE)
    assert count, f"{pattern} is not in {path}"
    path.write_text(text)


def append(bundle, site, flow):
    cookie = json.loads((bundle / "manifest.json").read_text())["settings"]["cookie"]
    edit(bundle, site, "flows", r"\Z", f"cookie={cookie},{flow}\n")


# site, demand, file, pattern, replacement
FIVE_KINDS = {
    "a deleted forwarding flow": ("Bergen", "replication", "flows", r"^.*mpls_label=.*group:.*\n", ""),
    "a changed output port": ("Trondheim", "replication", "flows", r"vlan_vid,output:1", "vlan_vid,output:2"),
    "a skewed split": ("Oslo", "replication", "groups", r"weight:168\b(.*)weight:87\b", r"weight:140\1weight:115"),
    "a backup marked as reserved": (
        "Oslo",
        "web",
        "groups",
        r"set_field:0->mpls_tc,set_queue:0",
        "set_field:4->mpls_tc,set_queue:4",
    ),
    "a changed meter": ("Oslo", "voice", "meters", r"rate=100000,", "rate=100001,"),
}
MORE_KINDS = {
    "a changed second meter": ("Oslo", "replication", "meters", r"rate=7900000,", "rate=9000000,"),
    "a changed burst": ("Oslo", "voice", "meters", r"burst_size=25000$", "burst_size=10"),
    "a meter left out": ("Oslo", "web", "flows", r"meter:10000,", ""),
    "a wrong pointer write": ("Oslo", "web", "pointers", r"write_metadata:0x[1-9]", "write_metadata:0x0"),
    "a wrong VLAN": ("Trondheim", "replication", "flows", r"4396->vlan_vid", "4397->vlan_vid"),
    "a wrong next hop": ("Bergen", "web", "flows", r"00:02->eth_dst", "00:03->eth_dst"),
    "a TTL left alone": ("Bergen", "web", "flows", r"dec_ttl,", ""),
}
