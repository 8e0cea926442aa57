"""The yardstick for /recommend: a bare FastAPI route that parses the same body and sends it back."""

from typing import Any

from fastapi import FastAPI

app = FastAPI()


@app.post("/recommend")
async def echo(body: dict[str, Any]) -> dict[str, Any]:
    return body
