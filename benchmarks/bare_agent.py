"""A Faust agent that only parses each event and sends one result: `python -m benchmarks.bare_agent BROKER APP`."""

import asyncio
import json
import sys
import tempfile
from typing import Any

import faust


async def serve(broker: str, name: str, folder: str) -> None:
    app = faust.App(
        name,
        broker=f"kafka://{broker}",
        datadir=folder,
        topic_allow_declare=False,
        topic_disable_leader=True,
        web_enabled=False,
    )
    raw: dict[str, Any] = {"key_serializer": "raw", "value_serializer": "raw"}
    results = app.topic(f"{name}.results", **raw)

    async def answer(stream: faust.StreamT[Any]) -> None:
        async for value in stream:
            await results.send(key=b"alarm", value=json.dumps({"id": json.loads(value)["id"]}).encode())

    app.agent(app.topic(f"{name}.cases", **raw))(answer)
    await app.start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        asyncio.run(serve(sys.argv[1], sys.argv[2], scratch))
