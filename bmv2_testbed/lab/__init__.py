"""A WAN for a person to work in: one that stays up with hosts on it, or a topology for a lab of their own."""
