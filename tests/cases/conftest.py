"""As in the contract suite, `new_client` and `url` run a test for both clients and transports."""

from tests.contract.conftest import loop, namespace, new_client, transport, url

__all__ = ["loop", "namespace", "new_client", "transport", "url"]
