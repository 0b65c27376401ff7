"""The emulated WAN: one judge of what packets must do, and back ends that show what they really do."""
