"""moto's S3 server on loopback, with dummy keys, and a switch that makes its requests fail."""

import os
import socket
import time
from contextlib import contextmanager

import pytest

SECRET, BUCKET = "dummy-secret-of-the-tests", "s3://risk"
BUSY = "503 Slow Down", "SlowDown"


class Faults:
    """`next()` gives None, or else "before" or "after" to fail on that side of the work.

    The failure is the `answer`, or with none a reset connection. A `pause` trickles each reply.
    """

    def __init__(self, app):
        self._app, self.next, self.failed = app, lambda: None, 0
        self.answer, self.pause = BUSY, 0

    def __call__(self, environ, start_response):
        if (when := self.next()) is None:
            reply = self._app(environ, start_response)
            return self._trickled(b"".join(reply)) if self.pause else reply
        if when == "after":
            list(self._app(environ, lambda *_: None))
        else:
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        self.failed += 1
        if self.answer is None:
            environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
            raise ConnectionResetError
        body = f"<Error><Code>{self.answer[1]}</Code></Error>".encode()
        start_response(self.answer[0], [("Content-Length", str(len(body)))])
        return [body]

    def _trickled(self, body):
        for byte in body:
            time.sleep(self.pause)
            yield bytes([byte])


@contextmanager
def s3_server():
    import boto3
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    server._server.app = faults = Faults(server._server.app)
    endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
    settings = {"ACCESS_KEY_ID": "dummy", "SECRET_ACCESS_KEY": SECRET, "REGION": "us-east-1"}
    settings |= {"ENDPOINT": endpoint, "ALLOW_HTTP": "true", "EC2_METADATA_DISABLED": "true"}
    with pytest.MonkeyPatch.context() as patch:
        for name in list(os.environ):
            if name.startswith("AWS_") or name.lower().endswith("_proxy"):
                patch.delenv(name)
        for name, value in settings.items():
            patch.setenv(f"AWS_{name}", value)
        boto3.client("s3", "us-east-1", endpoint_url=endpoint).create_bucket(Bucket="risk")
        yield faults
    server.stop()
