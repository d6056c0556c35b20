"""An S3 server on loopback, which counts its requests and can hold one up."""

import threading
from contextlib import contextmanager

import boto3
import waitress
from moto.server import DomainDispatcherApplication, create_backend_app

BUCKET, KEY = "bucket", "dummy"


class ObjectStore:
    def __init__(self):
        self._moto = DomainDispatcherApplication(create_backend_app)
        # With moto's own server, some uploads fail on "100 Continue".
        self._server = waitress.create_server(self._serve, host="127.0.0.1", port=0, threads=16)
        threading.Thread(target=self._server.run, daemon=True).start()
        self.endpoint, self.requests = f"http://127.0.0.1:{self._server.effective_port}", 0
        self._is_held = None
        self.client = boto3.client(
            "s3",
            endpoint_url=self.endpoint,
            region_name="us-east-1",
            aws_access_key_id=KEY,
            aws_secret_access_key=KEY,
        )
        self.client.create_bucket(Bucket=BUCKET)

    def _serve(self, request, respond):
        self.requests += 1
        if self._is_held and self._is_held(request["REQUEST_METHOD"], request["PATH_INFO"]):
            self._reached.set()
            self._released.wait()
            respond("503 Service Unavailable", [])
            return []
        return self._moto(request, respond)

    @contextmanager
    def holding(self, is_held):
        """Such requests wait until the block ends, and then fail. Gives an event for the first."""
        self._reached, self._released = threading.Event(), threading.Event()
        self._is_held = is_held
        try:
            yield self._reached
        finally:
            self._is_held = None
            self._released.set()

    def spark_settings(self):
        s3a = {
            "endpoint": self.endpoint,
            "endpoint.region": "us-east-1",
            "path.style.access": "true",
            "aws.credentials.provider": "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
            "access.key": KEY,
            "secret.key": KEY,
        }
        return {f"spark.hadoop.fs.s3a.{name}": value for name, value in s3a.items()}

    def keys(self, prefix):
        pages = self.client.get_paginator("list_objects_v2").paginate(Bucket=BUCKET, Prefix=prefix)
        return [entry["Key"] for page in pages for entry in page.get("Contents", [])]

    def download(self, prefix, folder):
        for key in self.keys(prefix):
            if not key.endswith("/"):
                (path := folder / key.removeprefix(prefix)).parent.mkdir(
                    parents=True, exist_ok=True
                )
                self.client.download_file(BUCKET, key, str(path))
        return folder

    def close(self):
        self._server.close()
