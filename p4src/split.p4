/* Chooses a flow's tunnel and queue: by the pair's rewrite, else its split in the active table, else its normal one. */
#include "types.p4"

control Split(in flow_t flow, in id_t pair, inout pointer_t active, inout way_t way, inout fate_t fate) {
    id_t split = 0;
    slot_t slot;

    @name(".point_to") action point_to(table_t number, bit<1> rewritten, bit<1> held) {
        active = {number, rewritten, held};
    }

    @name(".use_split") action use_split(@name("split") id_t id) {
        split = id;
    }

    @name(".choose") action choose(id_t start, queue_t queue) {
        way = {start, queue};
    }

    @name(".discard") action discard() {
        fate = fate_t.DROP;
    }

    /* Its default action is the pointer: the one write that a single failure needs. */
    @name(".pointer") table pointer {
        actions = { point_to; }
        default_action = point_to(0, 0, 0);
    }

    /* One entry for each pair. A miss leaves split 0, which has no shares. */
    @name(".normal_split") table normal_split {
        key = { pair: exact @name("pair"); }
        actions = { use_split; @defaultonly NoAction; }
        const default_action = NoAction;
        size = MAX_PAIRS;
    }

    /* Only the pairs that differ from normal in that table. A miss is the normal split. */
    @name(".failover_split") table failover_split {
        key = {
            active.number: exact @name("table");
            pair: exact @name("pair");
        }
        actions = { use_split; @defaultonly NoAction; }
        const default_action = NoAction;
        size = MAX_OVERRIDES;
    }

    /* The ranges of a split don't overlap, and cover all slots. Equal splits share their entries. */
    @name(".share") table share {
        key = {
            split: exact @name("split");
            slot: range @name("slot");
        }
        actions = { choose; discard; }
        const default_action = discard;
        size = MAX_SHARES;
    }

    /* Written by a controller for a state that no table names, and read only while the pointer says so. */
    @name(".rewrite") table rewrite {
        key = {
            active.number: exact @name("table");
            pair: exact @name("pair");
            slot: range @name("slot");
        }
        actions = { choose; discard; @defaultonly NoAction; }
        const default_action = NoAction;
        size = MAX_SHARES;
    }

    apply {
        pointer.apply();
        /* crc16 is uneven on few flows. */
        hash(slot, HashAlgorithm.crc32, 8w0, {flow.src, flow.dst, flow.proto, flow.sport, flow.dport}, SLOTS);
        if (active.rewritten == 1) {
            if (rewrite.apply().hit) {
                return;
            }
        }
        if (failover_split.apply().miss) {
            normal_split.apply();
        }
        share.apply();
    }
}
