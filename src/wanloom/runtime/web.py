"""Plain HTTP connections. They use no proxy and follow no redirect, so a secret goes only where it is sent."""

import http.client
import ssl
from urllib.parse import SplitResult


def connection_to(url: SplitResult, timeout_s: float, tls: ssl.SSLContext | None) -> http.client.HTTPConnection:
    if url.scheme == "https":
        return http.client.HTTPSConnection(url.netloc, timeout=timeout_s, context=tls)
    return http.client.HTTPConnection(url.netloc, timeout=timeout_s)
