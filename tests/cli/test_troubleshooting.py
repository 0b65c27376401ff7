"""trace, diff and --require-all."""

import json

import pytest

import wanloom
from tests.changes import bundles, swap
from tests.support import EXAMPLES, cli, demand, link, load, network

PACKET = "dst=10.9.1.1 proto=tcp dport=443"
TRIANGLE = network(link("A", "B"), link("A", "C"), link("C", "B"))


def compiled(folder, gbps=6, target=0.9999, **settings):
    plan = wanloom.plan(TRIANGLE, [demand("web", "A", "B", gbps, target, match="dst=10.9.0.0/16 proto=tcp")])
    targets = ["ovs"] if settings else None
    return wanloom.compile_bundle(plan, folder, targets=targets, settings=wanloom.Settings(**settings)).folder


@pytest.mark.parametrize("options", [{}, {"encap": "vlan"}, {"encap": "vxlan"}])
def test_a_packet_has_its_policer_and_each_hops_label_port_and_queue(options, tmp_path):
    found = wanloom.trace(compiled(tmp_path, **options), "A", PACKET, down=["AB"])
    (path,) = found.paths
    assert (found.demand, found.pair, found.down, found.is_delivered) == ("web", 0, ("AB",), True)
    assert (path.share, path.sites, [each.rate_bps for each in path.policers]) == (1, ("A", "C", "B"), [6e9])
    wan, sites = wanloom.read_plan(tmp_path / "plan.json").network, json.loads((tmp_path / "manifest.json").read_text())
    labels = {s["name"]: {each["label"] for each in (*s["swaps"], *s["deliveries"])} for s in sites["sites"]}
    for hop, name, following in zip(path.hops, ("AC", "CB"), "CB", strict=True):
        assert (hop.link, hop.port, hop.queue) == (name, wan.link_by_name[name].a_port.number, "reserved")
        assert hop.label % 2048 in labels[following]


@pytest.mark.parametrize("target", ["ovs", "p4"])
def test_a_split_a_stranger_and_a_cut_off_packet(target, tmp_path):
    out = compiled(tmp_path, 16, 0.9)
    shares = {path.sites: path.share for path in wanloom.trace(out, "A", PACKET, target=target).paths}
    assert shares == {("A", "B"): 10 / 16, ("A", "C", "B"): 6 / 16}
    stranger = wanloom.trace(out, "A", "dst=10.9.1.1", target=target)
    assert (stranger.demand, [each.dropped for each in stranger.paths]) == (None, ["no rule of wanloom's takes it"])
    lost = wanloom.trace(out, "A", PACKET, down=["AB", "AC"], target=target)
    assert (lost.demand, lost.is_delivered, {each.sites for each in lost.paths}) == ("web", False, {("A",)})


def test_it_follows_the_files_and_not_the_plan(tmp_path):
    out = compiled(tmp_path)
    (flows,) = out.glob("ovs/B/*flows*")
    flows.write_text("".join(line for line in flows.open() if "pop_mpls" not in line))
    printed = cli("trace", out, "A", PACKET).stdout
    assert "belongs to demand web" in printed
    assert "B: it goes no further" in printed
    assert "B: it leaves the WAN by port" in cli("trace", out, "A", PACKET, "--target", "p4").stdout


def test_a_site_with_two_switches_sends_it_in_at_the_one_that_is_left(tmp_path):
    plan = wanloom.plan(*load(EXAMPLES / "abilene-planes"))
    out, pair = wanloom.compile_bundle(plan, tmp_path).folder, next(iter(plan.pair_by_key.values()))
    form = pair.exact_forms[0][1]
    packet = str(type(form)(**vars(form) | {"dst": type(form.dst)(form.dst[1])}))
    first, second = plan.network.homes(pair.src, pair.src_attachment).by_switch
    found = json.loads(cli("trace", out, pair.src, packet, "--down", first, "--json").stdout)
    assert (found["delivered"], {path["sites"][0] for path in found["paths"]}) == (True, {second})
    assert [each.dropped for each in wanloom.trace(out, first, packet, down=[first]).paths] == ["its home is down"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["A", "dst=10.9.0.0/16"], "is many packets"),
        (["A", "dst=10.9.1.1 proto=tcp dport=1-2"], "is many packets"),
        (["A", "proto=tcp"], "has no dst"),
        (["A", "dst=10.9.1.1 dport=443"], "needs a proto"),
        (["A", "dts=10.9.1.1"], 'did you mean "dst"'),
        (["Z", PACKET], "no site or switch"),
        (["A", PACKET, "--down", "XY"], "no link"),
        (["A", PACKET, "--attachment", "dmz"], 'has no attachment "dmz"'),
        (["A", PACKET, "--target", "ryu"], "has no target ryu"),
        (["A", PACKET, "--inventory", "x", "--down", "AB"], "tell their own"),
    ],
)
def test_a_bad_trace_gets_its_cause(words, cause, tmp_path):
    done = cli("trace", compiled(tmp_path), *words)
    assert (done.returncode, cause in done.stderr) == (2, True), done.stderr


def test_diff_of_plans_and_of_bundles(tmp_path):
    old, new = bundles(swap(), tmp_path, "ovs")
    assert wanloom.diff(old, old / "plan.json").is_same
    assert "No rule differs" in cli("diff", old, old).stdout
    found = wanloom.diff(old, new)
    assert ({each.kind for each in found.demands}, found.network, found.clash) == ({"moved"}, (), None)
    assert found.rules["ovs"]["A"]["added"] == found.rules["ovs"]["A"]["removed"] > 0
    wider = network(link("A", "B", 2, name="north"), link("A", "B", name="east"))
    plan = wanloom.plan(wider, [demand("third", "A", "B", 1, 0.9)])
    wanloom.compile_bundle(plan, tmp_path / "other", settings=wanloom.Settings(entry_table=3))
    printed = cli("diff", old, tmp_path / "other").stdout
    for line in ("link south is removed", "link north: capacity 1.5 Gbps to 2 Gbps", "link east is added"):
        assert line in printed
    for line in ("entry_table 0 to 3", "Released first", "Admitted third", "Rules for ovs", "can't change over"):
        assert line in printed


@pytest.mark.parametrize(("gbps", "status"), [(1, 0), (100, 1)])
def test_require_all(gbps, status, tmp_path):
    wanloom.write_network(TRIANGLE, tmp_path / "network.yaml")
    for name, size in (("first.csv", 1), ("demands.csv", gbps)):
        wanloom.write_demands([demand("d", "A", "B", size, 0.9)], tmp_path / name)
    assert cli("plan", "network.yaml", "first.csv", "-o", "first.json", cwd=tmp_path).returncode == 0
    for more in ([], ["--from", "first.json"]):
        done = cli(
            "plan", "network.yaml", "demands.csv", "-o", "p.json", "--require-all", "--json", *more, cwd=tmp_path
        )
        assert (done.returncode, json.loads(done.stdout)["ok"]) == (status, not status)
        assert wanloom.read_plan(tmp_path / "p.json").demands[0].admitted == (bool(more) or not status)
