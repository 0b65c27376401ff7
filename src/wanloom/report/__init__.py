"""What a plan and its verification mean, for people."""
