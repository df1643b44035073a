"""The requests that a small sweep makes of S3: `python -m benchmarks.s3_requests`.

They are counted at moto's mock of S3, which runs in this process on loopback.
"""

import collections
import contextlib
import logging
import os
import threading
import time
from unittest import mock

import sweepfarm

CELLS = 40


@contextlib.contextmanager
def mock_s3(refuses=lambda count: False):
    """Within it, s3://bucket is the mock's. The list that it gives gains each request's method.

    `refuses` says, given their count so far, whether to answer a request with an error.
    """
    import s3fs
    from moto.moto_server.werkzeug_app import DomainDispatcherApplication, create_backend_app
    from werkzeug.serving import make_server

    application, requests = DomainDispatcherApplication(create_backend_app), []

    def counting(request, respond):
        is_listing = "list-type" in request["QUERY_STRING"]
        requests.append("LIST" if is_listing else request["REQUEST_METHOD"])
        if not refuses(len(requests)):
            return application(request, respond)
        request["wsgi.input"].read(int(request.get("CONTENT_LENGTH") or 0))
        respond("403 Forbidden", [])
        return [b"<Error><Code>AccessDenied</Code><Message>as planned</Message></Error>"]

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = make_server("127.0.0.1", 0, counting, threaded=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    variables = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    variables.update(
        AWS_ENDPOINT_URL=f"http://127.0.0.1:{server.port}",
        AWS_ACCESS_KEY_ID="dummy",
        AWS_SECRET_ACCESS_KEY="dummy",
        AWS_DEFAULT_REGION="us-east-1",
        AWS_EC2_METADATA_DISABLED="true",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        NO_PROXY="127.0.0.1",
    )
    try:
        with mock.patch.dict(os.environ, variables, clear=True):
            s3fs.S3FileSystem.clear_instance_cache()
            s3fs.S3FileSystem().mkdir("bucket")
            yield requests
    finally:
        s3fs.S3FileSystem.clear_instance_cache()
        server.shutdown()


def four_outputs(i, seconds):
    time.sleep(seconds)
    return {"a": i, "b": 2.0 * i, "c": i**2, "d": -1.0 * i}


def main():
    with mock_s3() as requests:
        print(f"| {CELLS} cells, 4 outputs | Requests | Of which |\n|---|---|---|")
        for label, workers, seconds, store in [
            ("In one process", 0, 0.0, "a"),
            ("The same again, with nothing to do", 0, 0.0, "a"),
            ("On 2 workers", 2, 0.0, "b"),
            ("On 2 workers, 0.25 s a cell", 2, 0.25, "c"),
            ("In one process, 0.3 s a cell", 0, 0.3, "d"),
        ]:
            requests.clear()
            found = sweepfarm.sweep(
                four_outputs,
                {"i": range(CELLS)},
                fixed={"seconds": seconds},
                store=f"s3://bucket/{store}.zarr",
                workers=workers,
                progress=False,
            )
            assert found.b.values.tolist() == [2.0 * i for i in range(CELLS)]
            methods = collections.Counter(requests).most_common()
            kinds = ", ".join(f"{count} {method}" for method, count in methods)
            print(f"| {label} | {len(requests)} | {kinds} |", flush=True)


if __name__ == "__main__":
    main()
