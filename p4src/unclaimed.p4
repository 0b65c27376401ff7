/* The operator's rules, for whatever no pair claims: ARP and neighbour discovery too. Such packets are unchanged. */
#include "types.p4"

control Unclaimed(in bit<16> ethertype, inout standard_metadata_t standard) {
    @name(".pass_on") action pass_on(port_t port) {
        standard.egress_spec = port;
    }

    @name(".ignore") action ignore() {
        mark_to_drop(standard);
    }

    /* A bundle has no entries for this table. A miss is dropped. */
    @name(".operator") table operator {
        key = {
            standard.ingress_port: exact @name("port");
            ethertype: ternary @name("ethertype");
        }
        actions = { pass_on; ignore; }
        default_action = ignore;
        size = MAX_MATCHES;
    }

    apply {
        operator.apply();
    }
}
