"""A TLS-terminating proxy for a local port, since not every build of Redis supports TLS."""

import ssl
from contextlib import contextmanager, suppress

import anyio
from anyio.abc import SocketAttribute
from anyio.from_thread import start_blocking_portal
from anyio.streams.tls import TLSListener


async def copy_stream(source, destination, tasks):
    """Cancel `tasks`, which include the opposite direction, once either stream ends."""
    with suppress(anyio.BrokenResourceError, OSError):
        async for data in source:
            await destination.send(data)
    tasks.cancel_scope.cancel()


@contextmanager
def run_tls_proxy(target_port, certificate):
    """Yield the proxy's port."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    certificate.configure_cert(context)

    async def handle_client(client):
        with suppress(OSError):
            async with (
                client,
                await anyio.connect_tcp("127.0.0.1", target_port) as target,
                anyio.create_task_group() as tasks,
            ):
                tasks.start_soon(copy_stream, client, target, tasks)
                tasks.start_soon(copy_stream, target, client, tasks)

    async def run_server(task_status):
        async with await anyio.create_tcp_listener(local_host="127.0.0.1") as listener:
            task_status.started(listener.extra(SocketAttribute.local_port))
            await TLSListener(listener, context, standard_compatible=False).serve(handle_client)

    with start_blocking_portal() as portal:
        server, port = portal.start_task(run_server)
        try:
            yield port
        finally:
            server.cancel()
