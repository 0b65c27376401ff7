"""What every stage of planning runs on: the LP solver and the time limit."""
