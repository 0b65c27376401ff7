"""`wanloom serve`, and `wanloom limit` for its hosts. Only the former needs the extra `service`."""
