"""A real S3 server on loopback, and a TCP proxy that injects network faults."""

import os
import re
import shutil
import socket
import socketserver
import threading
import time
from contextlib import suppress
from pathlib import Path

from obstore.exceptions import BaseError
from obstore.store import S3Store

from harness.processes import Process, find_free_port, wait_until

WEED = shutil.which("weed")
NO_WEED = "SeaweedFS's `weed` is not on the PATH. conda-forge has it, as seaweedfs"
CREDENTIALS = {"AWS_ACCESS_KEY_ID": "tests", "AWS_SECRET_ACCESS_KEY": "store-secret-91d4"}
BUCKET = "sidefill"
_REQUEST_LINE = re.compile(rb"(GET|PUT|HEAD|POST|DELETE) /\S*")


def build_listener_flags(directory):
    """Give each of SeaweedFS's listeners, except the S3 one, an unused port or socket."""
    servers, suffixes = ("master", "volume", "filer"), ("", ".grpc")
    names = [f"{server}.port{suffix}" for server in servers for suffix in suffixes]
    ports = [f"-{name}={find_free_port()}" for name in (*names, "s3.port.grpc")]
    sockets = [f"-{name}.localSocket={directory.name}-{name}.sock" for name in ("filer", "s3")]
    return [*ports, *sockets, "-volume.minFreeSpace=0"]


def build_aws_variables(endpoint):
    return CREDENTIALS | {"AWS_ENDPOINT_URL": endpoint}


class ObjectStoreServer(Process):
    def __init__(self, directory):
        self.port = find_free_port()
        self.endpoint = f"http://127.0.0.1:{self.port}"
        data_directory = Path(directory, "weed")
        data_directory.mkdir()
        flags = [f"-dir={data_directory}", "-ip=127.0.0.1", "-s3", f"-s3.port={self.port}"]
        flags += ["-s3.port.iceberg=0", "-master.telemetry=false", "-master.electionTimeout=1s"]
        flags += ["-master.volumeSizeLimitMB=1024", "-volume.max=30"]
        command = [WEED, "server", *flags, *build_listener_flags(data_directory)]
        env = {"PATH": os.environ["PATH"], **CREDENTIALS}
        super().__init__(command, Path(directory, "weed.log"), env)

    def create_client(self, prefix=None):
        keys = {name.removeprefix("AWS_").lower(): value for name, value in CREDENTIALS.items()}
        options = {"client_options": {"allow_http": True}, "retry_config": {"max_retries": 0}}
        return S3Store(BUCKET, prefix=prefix, endpoint=self.endpoint, **keys, **options)

    def list_keys(self, prefix):
        return {item["path"] for item in self.create_client(prefix).list().collect()}

    def create_bucket(self):
        """SeaweedFS creates a bucket when its administrator first writes to it."""

        def try_write():
            with suppress(BaseError, FileNotFoundError):
                return self.create_client().put("ready", b"yes")

        wait_until(try_write, interval=0.2)


class FaultProxy(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, target_port):
        super().__init__(("127.0.0.1", 0), _ProxyHandler)
        self.target_port = target_port
        self.endpoint = f"http://127.0.0.1:{self.server_address[1]}"
        self.clear_faults()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def clear_faults(self):
        self.is_down = self.is_frozen = False
        self.uplink_bytes_per_second = float("inf")
        # Maps a request's method and path to the byte count after which it is disconnected.
        self.get_byte_limit = lambda request_line: None

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _ProxyHandler(socketserver.BaseRequestHandler):
    def handle(self):
        address = "127.0.0.1", self.server.target_port
        with suppress(OSError), socket.create_connection(address) as upstream:
            threading.Thread(target=self._forward_responses, args=[upstream], daemon=True).start()
            self._forward_requests(upstream)
            upstream.shutdown(socket.SHUT_RDWR)

    def _forward_requests(self, upstream):
        proxy, remaining_bytes = self.server, None
        while (chunk := self.request.recv(2**14)) and not proxy.is_down:
            if match := _REQUEST_LINE.match(chunk):
                remaining_bytes = proxy.get_byte_limit(match[0].decode())
            if remaining_bytes is not None:
                remaining_bytes -= len(chunk)
                if remaining_bytes < 0:
                    return
            time.sleep(len(chunk) / proxy.uplink_bytes_per_second)
            if not proxy.is_frozen:
                upstream.sendall(chunk)

    def _forward_responses(self, upstream):
        with suppress(OSError):
            while chunk := upstream.recv(2**16):
                self.request.sendall(chunk)
            self.request.shutdown(socket.SHUT_RDWR)
