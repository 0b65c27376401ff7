"""A real etcd with authentication on, and a user whose role has wanloom's prefix alone."""

import base64
import contextlib
import os
import subprocess

import httpx
import pytest

from tests.operating import eventually, make_certificates
from tests.serving import TRIANGLE, Service, etcd
from tests.support import cli, executable
from wanloom.cli.clients import client_tls
from wanloom.errors import InputError
from wanloom.service.storage.etcd import Etcd, Login, RefusedError

PASSWORD = "pässword for tests"
LOGIN, ROOT = Login("wanloom", PASSWORD), {"name": "root", "password": "root"}


def administer(url, *requests, verify=True, as_root=True):
    with httpx.Client(base_url=f"{url}/v3/", trust_env=False, verify=verify) as http:
        if as_root:
            http.headers["Authorization"] = http.post("auth/authenticate", json=ROOT).json()["token"]
        for path, body in requests:
            http.post(f"auth/{path}", json=body).raise_for_status()


def enable_users(url, verify=True):
    start, end = (base64.b64encode(key).decode() for key in (b"/wanloom/", b"/wanloom0"))
    requests = [("user/add", ROOT), ("user/add", {"name": "wanloom", "password": PASSWORD})]
    for name in ("root", "wanloom"):
        requests += [("role/add", {"name": name}), ("user/grant", {"user": name, "role": name})]
    grant = {"name": "wanloom", "perm": {"permType": "READWRITE", "key": start, "range_end": end}}
    administer(url, *requests, ("role/grant", grant), ("enable", {}), verify=verify, as_root=False)


@pytest.mark.server
def test_a_service_logs_in_keeps_its_promises_and_shows_no_password(tmp_path, monkeypatch):
    monkeypatch.setenv("SECRET", PASSWORD)
    with etcd(tmp_path) as url:
        enable_users(url)
        flags = ["--etcd", url, "--etcd-user", "wanloom", "--etcd-password-env", "SECRET"]
        with Service(tmp_path, *flags) as service:
            assert eventually(service.leads)
            assert service.ask("one").status_code == 201
            administer(url, ("user/changepw", {"name": "wanloom", "password": PASSWORD}))  # That voids its token.
            assert service.ask("two").status_code == 201
        wrong = {**os.environ, "SECRET": f"{PASSWORD}?"}
        refused = executable(
            "serve", "network.yaml", "--state", "b", "--port", 0, *flags, cwd=tmp_path, env=wrong, timeout=60
        )
        assert (refused.returncode, "invalid user ID or password; check --etcd-user" in refused.stderr) == (2, True)
        assert PASSWORD not in refused.stderr + service.log.read_text()
        cluster = Etcd([url], login=LOGIN)
        with contextlib.closing(eventually(lambda: not isinstance(s := cluster.campaign("next"), str) and s)) as store:
            assert {"demand/one", "demand/two"} <= store.load().keys()
            store.commit({"demand/one": "{}"})
            with pytest.raises(InputError, match='under /wanloom/ is damaged: the record "demand/one"'):
                store.load()
        for stranger, mend in [
            (Etcd([url]), "give --etcd-user"),
            (Etcd([f"{url}/other"], login=LOGIN), "readwrite on the prefix /other/"),
        ]:
            with pytest.raises(RefusedError, match=mend):
                stranger.campaign("stranger")


@pytest.mark.server
def test_a_leader_outlives_the_start_of_authentication_and_its_tokens(tmp_path):
    make_certificates(tmp_path)
    with etcd(tmp_path, f"--auth-token=jwt,priv-key={tmp_path / 'ca.key'},sign-method=ES256,ttl=1s") as url:
        cluster = Etcd([url], login=LOGIN)
        with contextlib.closing(cluster.campaign("one")) as store:
            enable_users(url)
            tokens = set()

            def has_had_three_tokens():
                store.commit({f"key/{n}": "x" for n in range(150)})
                tokens.add(cluster._token)
                return len(tokens) == 3

            assert eventually(has_had_three_tokens)
            assert len(store.load()) == 150


@pytest.mark.server
def test_a_client_certificate_must_have_no_common_name(tmp_path):
    make_certificates(tmp_path)
    for name in ("etcd", "nameless"):
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", f"{name}.key"]
        leaf = ["-addext", "basicConstraints=CA:FALSE", "-addext", "subjectAltName=IP:127.0.0.1"]
        signed = ["-CA", "ca.pem", "-CAkey", "ca.key", "-subj", f"/O={name}", "-out", f"{name}.pem"]
        subprocess.run(["openssl", "req", "-x509", *key, *leaf, *signed], cwd=tmp_path, check=True, capture_output=True)
    named, nameless = (
        client_tls(tmp_path / "ca.pem", tmp_path / f"{name}.pem", tmp_path / f"{name}.key")
        for name in ("wanloom", "nameless")
    )
    files = {"cert-file": "etcd.pem", "key-file": "etcd.key", "trusted-ca-file": "ca.pem"}
    with etcd(tmp_path, "--client-cert-auth", *(f"--{k}={tmp_path / v}" for k, v in files.items()), tls=named) as url:
        enable_users(url, verify=named)
        with pytest.raises(RefusedError, match="use a certificate with no common name"):
            Etcd([url], named, LOGIN).campaign("one")
        with contextlib.closing(Etcd([url], nameless, LOGIN).campaign("one")) as store:
            assert store.load() == {}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--etcd-user", "me"], "--etcd-user needs --etcd-password-env"),
        (["--etcd-user", "me", "--etcd-password-env", "my secret"], "must name an environment variable that is set"),
    ],
)
def test_half_a_login_is_refused(tmp_path, flags, message):
    (tmp_path / "n.yaml").write_text(TRIANGLE)
    done = cli("serve", "n.yaml", "--state", "s", "--etcd", "http://127.0.0.1:0", *flags, cwd=tmp_path)
    assert (done.returncode, message in done.stderr, "secret" in done.stdout + done.stderr) == (2, True, False)
