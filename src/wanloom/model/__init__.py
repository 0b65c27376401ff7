"""Networks, demands and plans, and what a plan means. The planner and the compiler meet here."""
