"""The target `p4`: P4Runtime entries for the pipeline in `wanloom.p4src`."""
