import re
import ssl
import subprocess

import pytest

from rjcache import Unauthorized
from rjcache._net.failures import failure_from
from tests.support import ROOT


def test_the_security_guides_certificates_pass_strict_checks_and_a_plain_ca_gets_advice(tmp_path):
    guide = (ROOT / "docs/guides/security.md").read_text()
    (commands,) = re.findall(r"^```sh\n(openssl req.*?)^```", guide, re.M | re.S)

    def handshake(commands):
        subprocess.run(["sh", "-ec", commands], cwd=tmp_path, check=True, capture_output=True)
        server = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        server.load_cert_chain(tmp_path / "node.pem", tmp_path / "node.key")
        client = ssl.create_default_context(cafile=tmp_path / "ca.pem")
        # The default from Python 3.13.
        client.verify_flags |= ssl.VERIFY_X509_STRICT
        up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
        caller = client.wrap_bio(down, up, server_hostname="rjcache")
        for end in (caller, server.wrap_bio(up, down, server_side=True)):
            with pytest.raises(ssl.SSLWantReadError):
                end.do_handshake()
        caller.do_handshake()

    handshake(commands)
    with pytest.raises(ssl.SSLCertVerificationError) as refused:
        handshake(commands.replace("-addext keyUsage=critical,keyCertSign", ""))
    with pytest.raises(Unauthorized, match="-addext keyUsage=critical,keyCertSign"):
        failure_from(refused.value, "node", 0, sent=False)
