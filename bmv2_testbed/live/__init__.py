"""The back ends with real switches and real packets."""
