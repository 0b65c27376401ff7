/* Keeps a pair's reserved traffic on a tunnel within its reservation. The excess travels on, unreserved. */
#include "types.p4"

control Limit(in id_t pair, in pointer_t active, inout way_t way) {
    id_t second_meter = 0;

    /* By the id that `limit_to` gives, set to a reservation. */
    @name(".limit_meter") meter(MAX_LIMITS, MeterType.bytes) limit_meter;

    /* A limit of 0 is none. */
    @name(".limit_to") action limit_to(@name("limit") id_t id) {
        second_meter = id;
    }

    @name(".demote") action demote() {
        way.queue = UNRESERVED;
    }

    /* Only the reservations that are below their pair's bandwidth. A miss is no limit. */
    @name(".normal_limit") table normal_limit {
        key = {
            pair: exact @name("pair");
            way.start: exact @name("start");
        }
        actions = { limit_to; @defaultonly NoAction; }
        const default_action = NoAction;
        size = MAX_LIMITS;
    }

    /* Only the limits that differ from normal in that table. A miss is the normal limit. */
    @name(".failover_limit") table failover_limit {
        key = {
            active.number: exact @name("table");
            pair: exact @name("pair");
            way.start: exact @name("start");
        }
        actions = { limit_to; @defaultonly NoAction; }
        const default_action = NoAction;
        size = MAX_OVERRIDES;
    }

    /* Written by a controller for reservations that must wait until other switches have lowered theirs, and read only
     * while the pointer says so. */
    @name(".hold") table hold {
        key = {
            pair: exact @name("pair");
            way.start: exact @name("start");
        }
        actions = { demote; @defaultonly NoAction; }
        const default_action = NoAction;
        size = MAX_SHARES;
    }

    apply {
        if (active.held == 1) {
            hold.apply();
        }
        if (way.queue != RESERVED) {
            return;
        }
        if (failover_limit.apply().miss) {
            normal_limit.apply();
        }
        if (second_meter != 0) {
            bit<2> colour;
            limit_meter.execute_meter(second_meter, colour);
            if (colour != GREEN) {
                way.queue = UNRESERVED;
            }
        }
    }
}
