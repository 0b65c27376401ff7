/* Finds a packet's pair and meters it, or sees that it comes labelled from a link. */
#include "types.p4"

const bit<8> FIRST_DISCOVERY_TYPE = 133;
const bit<8> LAST_DISCOVERY_TYPE = 137;

control Classify(in headers_t hdr, in flow_t flow, in port_t port, in error parse_error, inout id_t pair, inout fate_t fate) {
    bit<12> vlan = hdr.vlan.isValid() ? hdr.vlan.id : 0;

    /* By pair, set to its bandwidth. */
    @name(".pair_meter") meter(MAX_PAIRS, MeterType.bytes) pair_meter;
    /* By pair: what it offered, before its meter. */
    @name(".pair_counter") counter(MAX_PAIRS, CounterType.packets_and_bytes) pair_counter;

    @name(".claim") action claim(@name("pair") id_t id) {
        pair = id;
        fate = fate_t.ENTER;
    }

    @name(".accept_label") action accept_label() {
        fate = fate_t.FORWARD;
    }

    /* One entry for each alternative of each match. Those of different pairs never overlap. A miss is unclaimed. */
    @name(".classify_ipv4") table classify_ipv4 {
        key = {
            port: exact @name("port");
            vlan: exact @name("vlan");
            hdr.ipv4.src: ternary @name("src");
            hdr.ipv4.dst: ternary @name("dst");
            flow.proto: ternary @name("proto");
            flow.sport: ternary @name("sport");
            flow.dport: ternary @name("dport");
            hdr.ipv4.dscp: ternary @name("dscp");
        }
        actions = { claim; @defaultonly NoAction; }
        const default_action = NoAction;
        size = MAX_MATCHES;
    }

    @name(".classify_ipv6") table classify_ipv6 {
        key = {
            port: exact @name("port");
            vlan: exact @name("vlan");
            hdr.ipv6.src: ternary @name("src");
            hdr.ipv6.dst: ternary @name("dst");
            flow.proto: ternary @name("proto");
            flow.sport: ternary @name("sport");
            flow.dport: ternary @name("dport");
            hdr.ipv6.dscp: ternary @name("dscp");
        }
        actions = { claim; @defaultonly NoAction; }
        const default_action = NoAction;
        size = MAX_MATCHES;
    }

    /* The ports of links, never of attachments, so that a host can't choose its tunnel or queue. A miss is unclaimed. */
    @name(".labelled_port") table labelled_port {
        key = { port: exact @name("port"); }
        actions = { accept_label; @defaultonly NoAction; }
        const default_action = NoAction;
        size = MAX_PORTS;
    }

    apply {
        fate = fate_t.UNCLAIMED;
        if (parse_error != error.NoError) {
            return;
        }
        if (hdr.mpls.isValid() && hdr.mpls.is_last == 1) {
            labelled_port.apply();
        } else if (hdr.ipv4.isValid()) {
            classify_ipv4.apply();
        } else if (hdr.ipv6.isValid() && (flow.icmp_type < FIRST_DISCOVERY_TYPE || flow.icmp_type > LAST_DISCOVERY_TYPE)) {
            classify_ipv6.apply();
        }
        if (fate == fate_t.ENTER) {
            bit<2> colour;
            pair_counter.count(pair);
            pair_meter.execute_meter(pair, colour);
            if (colour != GREEN) {
                fate = fate_t.DROP;
            }
        }
    }
}
