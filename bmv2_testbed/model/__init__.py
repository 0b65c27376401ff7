"""The back end `model`: interpreters of the emitted files, which follow every hash slot of every pair."""
