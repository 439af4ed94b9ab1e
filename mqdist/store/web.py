"""The HTTP client behind fsspec: patient with long downloads, and plain about what went wrong."""

from typing import Any

from mqdist.schema.errors import MqdistError

# The seconds to wait before each further attempt.
PAUSES = (0.5, 1.0, 2.0, 4.0)
_PASSING = {408, 429, *range(500, 600)} - {501}


class WebError(MqdistError):
    """No `OSError` or `ValueError`, which fsspec would take for a file that does not exist."""


async def client(**options: Any) -> Any:
    """For fsspec's `get_client`. A download may last any time, as long as bytes keep coming."""
    import asyncio

    import aiohttp

    async def persist(request: Any, send: Any) -> Any:
        for pause in (*PAUSES, None):
            try:
                response = await send(request)
            except aiohttp.ClientConnectionError as error:
                problem = f"the server cannot be reached: {error or type(error).__name__}"
                passing = isinstance(error, aiohttp.ServerDisconnectedError | ConnectionError)
            else:
                if response.status < 400 or response.status in (404, 416):
                    return response
                problem = f"the server answers HTTP {response.status} {response.reason}"
                passing = response.status in _PASSING
                response.close()
            if pause is None or not passing:
                raise WebError(problem)
            await asyncio.sleep(pause)

    options.setdefault("timeout", aiohttp.ClientTimeout(None, sock_connect=30, sock_read=300))
    options["middlewares"] = (persist, *options.get("middlewares", ()))
    return aiohttp.ClientSession(**options)
