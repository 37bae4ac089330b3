import asyncio
import json
import socket
import sys
from urllib.parse import urlsplit

import aiohttp
import pytest
from typer.testing import CliRunner

from twin import InputError
from twin.cli import app
from twin.serve.pool import Job, JobRunner


@pytest.fixture(scope="module")
def address(serve_scenario, tmp_path_factory):
    """Serve an invalid scenario, so that no worker starts."""
    (path := tmp_path_factory.mktemp("served") / "broken.toml").write_text("[mcu")
    with serve_scenario(path) as url:
        yield urlsplit(url)


async def send_request(address, token, origin, host=None, request=None):
    headers = {"Host": host or address.netloc} | ({"Origin": origin} if origin else {})
    async with (
        aiohttp.ClientSession(headers=headers) as client,
        client.ws_connect(f"http://{address.netloc}/live", params={"token": token}) as page,
    ):
        first = await page.receive_json()
        if request is None:
            return first
        await page.send_str(request)
        return await page.receive_json()


def test_websocket_requires_the_token_origin_and_host(address):
    origin, token, other_host = f"http://{address.netloc}", address.fragment, f"site.test:{address.port}"
    assert address.hostname == "127.0.0.1"
    assert "broken.toml" in asyncio.run(send_request(address, token, origin))["message"]
    for invalid_credentials in (
        ("", origin),
        (token[:-1] + "é", origin),
        (token, None),
        (token, "null"),
        (token, "http://127.0.0.1"),
        (token, f"http://{other_host}"),
        (token, f"http://{other_host}", other_host),
    ):
        with pytest.raises(aiohttp.WSServerHandshakeError, match="403"):
            asyncio.run(send_request(address, *invalid_credentials))


def test_server_returns_only_page_files_and_never_the_token(address):
    async def get(path, host=address.netloc):
        async with (
            aiohttp.ClientSession(headers={"Host": host}) as client,
            client.get(f"http://{address.netloc}{path}") as response,
        ):
            return response.status, await response.text(), response.headers

    status, text, headers = asyncio.run(get("/"))
    assert (status, address.fragment in text) == (200, False)
    assert "frame-ancestors 'none'" in headers["Content-Security-Policy"]
    assert asyncio.run(get("/", "site.test"))[0] == 403
    assert asyncio.run(get("/..%2Fserver.py"))[0] == 404


@pytest.mark.parametrize(
    ("request_", "expected_message"),
    [
        ("[", "is malformed"),
        (json.dumps({"type": "save", "path": "x.toml"}), "is malformed"),
        (json.dumps({"type": "set", "texts": {"source": "{file = 'a.wav'}"}}), "cannot name"),
        (json.dumps({"type": "save"}), "does not run"),
    ],
)
def test_a_bad_request_gets_one_message(address, request_, expected_message):
    origin = f"http://{address.netloc}"
    reply = asyncio.run(send_request(address, address.fragment, origin, request=request_))
    assert expected_message in reply["message"]


def test_a_port_in_use_and_a_missing_extra_get_one_line(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as occupied_socket:
        port = str(occupied_socket.getsockname()[1])
        error = CliRunner().invoke(app, ["serve", "bench-rtos", "--port", port]).exception
    assert isinstance(error, InputError)
    assert f"--port {port}: cannot listen" in str(error)
    monkeypatch.setitem(sys.modules, "aiohttp", None)
    assert '".[serve]"' in str(CliRunner().invoke(app, ["serve", "bench-rtos"]).exception)


def test_runner_recovers_from_cancellation_timeout_and_crash(tmp_path):
    (hanging_firmware := tmp_path / "hangs.py").write_text("import time\ntime.sleep(1e6)")
    (crashing_firmware := tmp_path / "dies.py").write_text("import os\nos._exit(3)")
    short_job = Job("bench-rtos", {"duration_s": 0.1}, None, False)

    async def run_jobs():
        runner, messages, has_started = JobRunner(timeout_s=900, worker_count=1), [], asyncio.Event()
        try:
            long_job = Job("bench-rtos", {"duration_s": 100_000}, None, False)
            stale = asyncio.create_task(
                runner.run(long_job, lambda message: message["type"] == "progress" and has_started.set())
            )
            await asyncio.wait_for(has_started.wait(), 900)
            stale.cancel()
            assert (await runner.run(short_job, messages.append))["error"] is None
            assert messages[-1]["note"].startswith("0.1 s simulated")
            runner.timeout_s = 0.2
            done = await runner.run(Job("stm32u5-lc3", {}, str(hanging_firmware), False), messages.append)
            assert "timed out after 0.2 s" in done["error"]
            runner.timeout_s = 900
            done = await runner.run(Job("stm32u5-lc3", {}, str(crashing_firmware), False), messages.append)
            assert "process died" in done["error"]
            assert (await runner.run(short_job, messages.append))["error"] is None
        finally:
            runner.close()

    asyncio.run(run_jobs())
