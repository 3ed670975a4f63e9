"""The library's errors name its arguments. On the command line, they must name options."""

import re

_APPLICATION = "read it from the application, or replace it with `rjcache put`"
_REWORDINGS = {
    "as `token`": "with --token-file",
    "its `cert` and `key` in `tls`": "--tls-cert and --tls-key",
    "pass those as arguments": "use --token-file and the --tls options",
    "a TLS certificate and its key": "--tls-cert and --tls-key",
    r"the files of TLS\(.*\)(?=: )": "--tls-ca, --tls-cert or --tls-key",
    "check the CA and the server name": "check --tls-ca and --tls-server-name",
    'pass serializer="pickle" if you trust.*': _APPLICATION,
    "pass the same one as serializer=.*": _APPLICATION,
    "which is not among this client's types=": "a class of the application's",
    "raise the nodes' --max-value and --max-memory": (
        "start `rjcache up` or `rjcache-node` with a higher --max-value and --max-memory"
    ),
    "^the timeout must": "--timeout must",
    "^epsilon must": "--epsilon must",
    "^lease_ttl must": "--lease-ttl must",
    "^max_memory must": "--max-memory must",
}


def in_terms_of_options(message: str) -> str:
    for pattern, wording in _REWORDINGS.items():
        message = re.sub(pattern, wording, message)
    return message
