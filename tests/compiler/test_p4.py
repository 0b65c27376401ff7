"""The pipeline, its entries and their model. None of this needs a switch."""

import json
import re
import subprocess
import sys

import pytest

import wanloom
from tests.damage import edit
from tests.support import EXAMPLES, demand, link, network
from wanloom.compiler.p4.fitting import overflows
from wanloom.compiler.p4.schema import schema
from wanloom.compiler.p4.spelling import checked
from wanloom.p4src import artefacts, wire

ENTRIES = "p4/Oslo/entries.json"


def faults(bundle):
    return [fault for scenario in wanloom.verify(bundle, on="model").scenarios for fault in scenario.faults]


def test_the_compiled_pipeline_was_made_from_the_present_source():
    assert artefacts.hashes() == artefacts.text_of(artefacts.HASHES), "run make pipeline"


def test_the_pipeline_and_the_compiler_have_the_same_constants():
    constants = {
        name: int(value, 0) for name, value in re.findall(r"const \S+ (\w+) = (\w+);", artefacts.text_of("types.p4"))
    }
    shared = ["CPU_PORT", "LABEL_TTL", "UNRESERVED", "RESERVED", "SLOTS", "ETHERTYPE_VLAN", "ETHERTYPE_MPLS"]
    shared += ["PAYLOADS", "ECHOES", "ETHERTYPE_CONTROL", "BROKER_MAC_MASK", "ALL_LINKS"]
    shared += [name for name in constants if name.endswith(("_MAC", "_OUT", "_IN"))]
    assert {name: constants[name] for name in shared} == {name: getattr(wire, name) for name in shared}


def test_the_p4info_is_read_as_protobuf_reads_it():
    p4info = pytest.importorskip("p4.config.v1.p4info_pb2").P4Info()
    pytest.importorskip("google.protobuf.text_format").Merge(
        artefacts.text_of(artefacts.P4INFO), p4info, allow_unknown_field=True
    )
    theirs = {
        t.preamble.name: (t.preamble.id, t.size, {f.name: (f.id, f.bitwidth) for f in t.match_fields})
        for t in p4info.tables
    }
    assert {
        name: (t.id, t.size, {k: f[:2] for k, f in t.keys.items()}) for name, t in schema().tables.items()
    } == theirs


def test_planning_compiling_and_the_model_need_no_protobuf(tmp_path):
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['google', 'grpc', 'p4', 'p4runtime_sh'])); import wanloom;"
        "n = wanloom.read_network('network.yaml');"
        f"print(wanloom.run(n, wanloom.read_demands('demands.csv', n), {str(tmp_path)!r}, on='model').verification.ok)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=EXAMPLES / "three-sites", text=True) == "True\n"
    assert (tmp_path / ENTRIES).exists()


def test_both_targets_put_the_same_labels_on_the_wire(bundle):
    for site in ("Oslo", "Bergen", "Trondheim"):
        text = "".join((bundle / "ovs" / site / name).read_text() for name in ("flows.txt", "groups.txt"))
        by_ovs = {(int(port), int(label)) for label, port in re.findall(r"(\d+)->mpls_label,output:(\d+)", text)}
        listed = json.loads((bundle / "p4" / site / "entries.json").read_text())["entries"]
        swaps = [entry["params"] for entry in listed if entry.get("action", "").startswith("swap")]
        assert (
            by_ovs
            == {(p[f"{k}port"], p[f"{k}label"]) for p in swaps for k in ("", "backup_") if f"{k}port" in p}
            != set()
        )


@pytest.mark.parametrize(
    ("port", "message"),
    [
        (600, 'table port_state: port is "600", which doesn\'t fit in 9 bits'),
        (510, "table forward: there is a port 510"),
    ],
)
def test_a_port_that_does_not_fit_names_the_site_and_the_table(tmp_path, port, message):
    plan = wanloom.plan(network(link("A", "B", a_port=port)), [demand("d", "A", "B", 1, 0.9)])
    with pytest.raises(wanloom.CheckError, match=f'site "A" doesn\'t fit the P4 pipeline: {message}'):
        wanloom.compile_bundle(plan, tmp_path / "out")
    assert list(wanloom.compile_bundle(plan, tmp_path / "out", targets=["ovs"]).counts_by_target) == ["ovs"]


def test_a_table_that_is_too_full_is_an_error_and_is_not_cut_short():
    ports = [
        checked({"table": "labelled_port", "match": {"port": n % 512}, "action": "accept_label"}) for n in range(513)
    ]
    assert next(overflows(ports)) == "table labelled_port needs 513 entries, but its size is 512"


def test_more_pairs_than_the_pipeline_has_meters_for_is_an_error():
    with pytest.raises(ValueError, match="meter pair_meter: the index is 8192, but its size is 8192"):
        checked({"meter": "pair_meter", "index": 8192, "bytes_per_s": 1, "burst_bytes": 1})


@pytest.mark.slow
def test_no_entry_can_be_deleted_unnoticed(three_sites_plan, tmp_path):
    wanloom.compile_bundle(three_sites_plan, tmp_path, targets=["p4"])
    for path in tmp_path.glob("p4/*/entries.json"):
        whole = json.loads(path.read_text())
        for entry in whole["entries"]:
            path.write_text(json.dumps({**whole, "entries": [each for each in whole["entries"] if each != entry]}))
            assert faults(tmp_path), entry
        path.write_text(json.dumps(whole))
    assert faults(tmp_path) == []


@pytest.mark.parametrize(
    ("name", "pattern", "replacement", "fault"),
    [
        (
            ENTRIES,
            '"action": "port_down"',
            '"action": "port_down", "watch_port": 2',
            "entries.json:9: table port_state: one member must watch no port",
        ),
        (ENTRIES, '"watch_port": 2', '"watch_port": 3', "table port_state doesn't follow port 2"),
        (ENTRIES, '"table": "forward"', '"table": "forwrd"', 'no table "forwrd"; did you mean "forward"?'),
        (ENTRIES, '"backup_label": 1000', '"backup_label": 1048576', "doesn't fit in 20 bits"),
        (ENTRIES, ', "dport": 443', "", "a packet of no pair"),
        (ENTRIES, r"\[169, 255\]", "[100, 255]", "overlaps another of the same priority"),
        (ENTRIES, r'^(.*"accept_label".*\n)', r"\1\1", "appears twice"),
        (
            ENTRIES,
            r'"labelled_port", "match": \{"port": 2',
            '"labelled_port", "match": {"port": 1',
            "with a label, port 1) is forwarded",
        ),
        (ENTRIES, r"\A", "}", "this is not JSON"),
        ("p4/pipeline.json", '"crc32"', '"crc16"', "pipeline.p4info.txtpb is not wanloom's pipeline"),
    ],
)
def test_subtle_damage_is_found(bundle, name, pattern, replacement, fault):
    edit(bundle, name, pattern, replacement)
    assert any(fault in line and "Oslo" in line for line in faults(bundle)), faults(bundle)[:3]


def test_files_that_an_editor_laid_out_anew_still_pass(bundle):
    for path in bundle.glob("p4/**/*.json"):
        path.write_text(json.dumps(json.loads(path.read_text()), indent=4, sort_keys=True), "utf-8-sig", newline="\r\n")
    assert faults(bundle) == []
