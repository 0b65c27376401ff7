"""A real Ryu, and stand-ins for ONOS and OpenDaylight, which can't be installed. They answer in those two's shapes."""

import contextlib
import itertools
import json
import os
import re
import socket
import subprocess
import threading
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.support import ROOT
from wanloom.bmv2_testbed.live.relays import bridge_socket

RYU = ROOT / ".venv/ryu/bin/python"
# Ryu imports a name that eventlet has since dropped.
START_RYU = "import eventlet.wsgi as w; w.ALREADY_HANDLED = None; from ryu.cmd.manager import main; main()"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextlib.contextmanager
def ryu(wan):
    """Gives its URL. Every bridge is told to connect to it."""
    if not RYU.exists():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Ryu is not installed: make .venv/ryu-installed")
    rest, openflow = free_port(), free_port()
    options = [
        "--wsapi-host=127.0.0.1",
        f"--wsapi-port={rest}",
        "--ofp-listen-host=127.0.0.1",
        f"--ofp-tcp-listen-port={openflow}",
    ]
    command = [RYU, "-c", START_RYU, *options, "ryu.app.ofctl_rest"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process, contextlib.ExitStack() as stack:
        stack.callback(process.kill)
        bridge_socket(stack, wan.folder / "ryu.sock", partial(socket.create_connection, ("127.0.0.1", openflow)))
        for bridge in wan.address_by_site.values():
            target = f'target="unix:{wan.folder / f"{bridge}.ryu"}"'
            (wan.folder / f"{bridge}.ryu").symlink_to(wan.folder / "ryu.sock")
            controller = ["--id=@c", "create", "controller", target, "max_backoff=1000", "connection_mode=out-of-band"]
            wan._vsctl("--", *controller, "--", "set", "bridge", bridge, "controller=@c", "protocols=OpenFlow13")
        yield f"http://127.0.0.1:{rest}"


@contextlib.contextmanager
def serving(answer):
    """`answer` takes a method, a path and a body, and gives a status, a body and a location."""

    class Handler(BaseHTTPRequestHandler):
        def handle_any(self):
            body = json.loads(self.rfile.read(int(self.headers.get("Content-Length", 0))) or "null")
            is_known = self.headers.get("Authorization") == "Basic YWRtaW46c2VjcmV0"
            with lock:
                status, found, location = answer(self.command, self.path, body) if is_known else (401, {}, "")
                data = json.dumps(found).encode()
            self.send_response(status)
            self.send_header("Location", location)
            self.end_headers()
            self.wfile.write(data * (status != 204))

        do_GET = do_PUT = do_POST = do_DELETE = handle_any

        def log_message(self, *_):
            pass

    lock = threading.Lock()
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


class Odl:
    def __init__(self):
        self.stored = {}

    def __call__(self, method, path, body):
        node, _, item = path.removesuffix("?content=nonconfig").partition("/flow-node-inventory:")
        dpid = int(node.removeprefix("/rests/data/opendaylight-inventory:nodes/node=openflow%3A"))
        if method == "GET":
            own = {key: value for (owner, key), value in self.stored.items() if owner == dpid}
            state = {"flow-node-inventory:name": "eth", "flow-node-inventory:state": {"live": True}}
            ports = [{"id": f"openflow:{dpid}:{port}", **state} for port in ("LOCAL", 1, 2, 3)]
            kinds = {
                kind: [value for key, value in own.items() if key.startswith(kind)]
                for kind in ("table", "group", "meter")
            }
            kinds["table"] = [{"flow": kinds["table"]}]
            found = {"node-connector": ports, **{f"flow-node-inventory:{kind}": each for kind, each in kinds.items()}}
            text = re.sub(r'"in-port": "', rf"\g<0>openflow:{dpid}:", json.dumps(found))
            return 200, {"opendaylight-inventory:node": [json.loads(text)]}, ""
        if method == "DELETE":
            return (204 if self.stored.pop((dpid, item), None) else 409), None, ""
        ((kind, (entry,)),) = body.items()
        ids = (entry["table_id"], entry["id"]) if kind.endswith("flow") else (entry[f"{kind.partition(':')[2]}-id"],)
        assert re.findall(r"=([^/]+)", item) == list(map(str, ids))
        self.stored[dpid, item] = entry
        return 201, None, ""


class Onos:
    def __init__(self):
        self.stored, self.ids = {}, itertools.count(10)

    def __call__(self, method, path, body):
        kind, device, *rest = path.removeprefix("/onos/v1/").partition("?")[0].split("/")
        own = self.stored.setdefault((device, kind), {})
        if kind == "devices":
            ports = [
                {"port": str(n), "isEnabled": True, "annotations": {"portName": "eth"}} for n in ("local", 1, 2, 3)
            ]
            return 200, {"ports": ports}, ""
        if method == "GET":
            return 200, {kind: [{**each, "state": "ADDED"} for each in own.values()]}, ""
        if method == "DELETE":
            own.pop(rest[0])
            return 204, None, ""
        if kind == "meters":
            key = str(next(self.ids))
            own[key] = {**body, "id": f"{int(key):x}", "packets": 0, "bytes": 0}
        elif kind == "groups":
            own.setdefault(key := body["appCookie"], {**body, "id": str(body["groupId"])})
        else:
            for each in body["treatment"]["instructions"]:
                each.pop("ethernetType", None)
                if each["type"] == "METER":
                    each["meterId"] = self.stored[device, "meters"][str(each["meterId"])]["id"]
            key = str(hash(repr([body[name] for name in ("tableId", "priority", "selector")])))
            own[key] = {**body, "id": key, "appId": path.partition("appId=")[2]}
        return 201, None, f"http://127.0.0.1{path}/{key}"
