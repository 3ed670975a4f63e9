"""An etcd that wants TLS, a client certificate and a password."""

import secrets
from pathlib import Path

import grpc
import pytest
from pyetcd import etcdrpc

from rjcache import TLS, CacheError, Client
from rjcache._net.channels import blocking_channel
from tests.daemons.security.secured import Authority, SecuredCluster
from tests.support import wait_until

pytestmark = pytest.mark.cluster


PASSWORD, WRONG_PASSWORD = "password-3d91c7", "mistake-60be24"


class LockedEtcdCluster(SecuredCluster):
    def __init__(self, authority, is_locked_at_start=True):
        variables = {
            "RJCACHE_ETCD_CA": authority.ca,
            "RJCACHE_ETCD_CERT": authority.cert,
            "RJCACHE_ETCD_KEY": authority.key,
            "RJCACHE_ETCD_USER": "rjcache",
            "RJCACHE_ETCD_PASSWORD": PASSWORD,
        }
        super().__init__(1, variables)
        self._authority = authority
        self._is_locked_at_start = is_locked_at_start

    def etcd_channel(self):
        files = self._authority
        return blocking_channel(self._secure_address, TLS(files.ca, files.cert, files.key))

    def _etcd_endpoints(self):
        return [self._secure_address]

    def _amend(self, name, command):
        if name not in self._etcd:
            return super()._amend(name, command)
        signing_key = Path(self.folder, "signing-key")
        signing_key.write_text(secrets.token_hex())
        return [
            *(word for word in command if "-client-urls=" not in word),
            f"--listen-client-urls=https://{self._secure_address}",
            f"--advertise-client-urls=https://{self._secure_address}",
            # The cluster's health check is plain HTTP.
            f"--listen-metrics-urls=http://{self._etcd[name].address}",
            f"--cert-file={self._authority.cert}",
            f"--key-file={self._authority.key}",
            f"--trusted-ca-file={self._authority.ca}",
            "--client-cert-auth",
            "--bcrypt-cost=4",
            # Unlike etcd's simple tokens, these expire even while in use.
            f"--auth-token=jwt,priv-key={signing_key},sign-method=HS256,ttl=2s",
        ]

    def _start_etcd(self, *names):
        self._secure_address = self._ports.reserve()
        super()._start_etcd(*names)
        prefix = {"permType": "READWRITE", "key": b"/rjcache/", "range_end": b"/rjcache0"}
        with self.etcd_channel() as channel:
            auth = etcdrpc.AuthStub(channel)
            for name in ("root", "rjcache"):
                auth.UserAdd(etcdrpc.AuthUserAddRequest(name=name, password=PASSWORD), 10)
                auth.RoleAdd(etcdrpc.AuthRoleAddRequest(name=name), 10)
                auth.UserGrantRole(etcdrpc.AuthUserGrantRoleRequest(user=name, role=name), 10)
            grant = etcdrpc.AuthRoleGrantPermissionRequest(name="rjcache", perm=prefix)
            auth.RoleGrantPermission(grant, 10)
        if self._is_locked_at_start:
            self.lock_etcd()

    def lock_etcd(self):
        with self.etcd_channel() as channel:
            etcdrpc.AuthStub(channel).AuthEnable(etcdrpc.AuthEnableRequest(), 10)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with LockedEtcdCluster(Authority(tmp_path_factory.mktemp("etcd"), "127.0.0.1")) as cluster:
        yield cluster


def put_through_etcd(cluster, monkeypatch, **changes):
    for name, value in {**cluster.variables, **changes}.items():
        monkeypatch.setenv(name, value)
    with Client(cluster.etcd_url, timeout=2) as client:
        client.put("key", "value")
        return client.get("key")


def test_a_client_finds_the_ring(cluster, monkeypatch):
    assert put_through_etcd(cluster, monkeypatch) == "value"


@pytest.mark.parametrize("flaw", ["no user", "wrong password", "untrusted server", "untrusted us"])
def test_a_client_without_the_secrets_does_not(cluster, monkeypatch, theirs, flaw):
    changes = {
        "no user": {"RJCACHE_ETCD_USER": "", "RJCACHE_ETCD_PASSWORD": ""},
        "wrong password": {"RJCACHE_ETCD_PASSWORD": WRONG_PASSWORD},
        "untrusted server": {"RJCACHE_ETCD_CA": theirs.ca},
        "untrusted us": {"RJCACHE_ETCD_CERT": theirs.cert, "RJCACHE_ETCD_KEY": theirs.key},
    }[flaw]
    with pytest.raises(CacheError, match="etcd") as caught:
        put_through_etcd(cluster, monkeypatch, **changes)
    assert PASSWORD not in str(caught.value) and WRONG_PASSWORD not in str(caught.value)


def test_a_node_with_a_wrong_password_says_so(cluster):
    stranger = cluster.start_stranger(RJCACHE_ETCD_PASSWORD=WRONG_PASSWORD)
    wait_until(lambda: "password" in cluster.log(stranger), 30, "the cause in the log")
    cluster.kill(stranger)
    assert PASSWORD not in cluster.logs() and WRONG_PASSWORD not in cluster.logs()


def test_daemons_log_in_again_once_their_auth_tokens_expire(cluster):
    with cluster.etcd_channel() as channel:
        login = etcdrpc.AuthenticateRequest(name="rjcache", password=PASSWORD)
        token = etcdrpc.AuthStub(channel).Authenticate(login, 10).token

        def a_newer_token_than_theirs_has_expired():
            request = etcdrpc.RangeRequest(key=b"/rjcache/")
            try:
                etcdrpc.KVStub(channel).Range(request, 10, metadata=[("token", token)])
            except grpc.RpcError as error:
                return error.code() == grpc.StatusCode.UNAUTHENTICATED
            return False

        wait_until(a_newer_token_than_theirs_has_expired, interval=0.2)
    # A join needs the coordinator and the old node both to write to etcd.
    assert cluster.add_node() in cluster.node_ids
    cluster.wait_stable()
    assert "auth token" not in cluster.log("node-0") + cluster.log("coordinator-0")


def test_credentials_can_be_rolled_out_before_etcd_asks_for_them(tmp_path, monkeypatch):
    with LockedEtcdCluster(Authority(tmp_path, "127.0.0.1"), is_locked_at_start=False) as cluster:
        assert put_through_etcd(cluster, monkeypatch) == "value"
        cluster.lock_etcd()
        cluster.add_node()
        cluster.wait_stable()
        assert put_through_etcd(cluster, monkeypatch) == "value"
