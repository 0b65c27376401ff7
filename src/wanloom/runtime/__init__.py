"""Talks to real switches."""
