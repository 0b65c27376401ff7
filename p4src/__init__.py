"""The P4 pipeline with its compiled artefacts, and what every target has in common on the wire."""
