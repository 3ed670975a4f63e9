"""What a Service does: one lasting address that leads to some pod that is ready."""

import contextlib
import select
import socket
import socketserver
import threading

from tests.k8s.manifests import ports


@contextlib.contextmanager
def service(pods, workload, port):
    class Forward(socketserver.BaseRequestHandler):
        def handle(self):
            pod = next((pod for pod in pods.named(workload) if pod.passes("readiness")), None)
            if pod is None:
                return
            target = (pod.address, ports(pod.workload)[port])
            with contextlib.suppress(OSError), socket.create_connection(target) as backend:
                _relay(self.request, backend)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Forward) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=[0.05]).start()
        try:
            yield f"127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


def _relay(one, other):
    while True:
        for source in select.select([one, other], [], [])[0]:
            if not (data := source.recv(2**16)):
                return
            (other if source is one else one).sendall(data)
