"""From a network and demands to a plan."""
