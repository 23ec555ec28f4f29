"""A webhook receiver on loopback, whose response is specified by the request's path."""

import threading
from collections import defaultdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

SECRET = "whsec_c2lkZWZpbGwncyB0ZXN0cyBzaWduIHdpdGggdGhpcw=="


class Receiver(ThreadingHTTPServer):
    """`/NAME/503/204` returns 503 once, and then always 204. A status of 0 never responds."""

    request_queue_size = 128

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.host = f"127.0.0.1:{self.server_address[1]}"
        self.requests = defaultdict(list)  # By name, pairs of body and headers.
        self.is_closing = threading.Event()
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def build_url(self, name, *statuses):
        return "/".join(map(str, [f"http://{self.host}", name, *statuses]))

    def __exit__(self, *_):
        self.is_closing.set()
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        name, *statuses = self.path.strip("/").split("/")
        requests = self.server.requests[name]
        requests.append((self.rfile.read(int(self.headers["Content-Length"])), dict(self.headers)))
        if not (status := int(statuses[min(len(requests), len(statuses)) - 1])):
            self.server.is_closing.wait()
            return
        self.send_response(status)
        self.send_header("Location", self.server.build_url("redirected", 204))
        self.end_headers()

    def log_message(self, *_):
        pass
