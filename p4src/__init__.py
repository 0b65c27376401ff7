"""What every switch program has in common on the wire."""
