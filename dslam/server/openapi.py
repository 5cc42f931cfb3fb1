"""The OpenAPI description, from the signatures of the routes' functions."""

import inspect
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, NamedTuple, TypedDict

import msgspec
from starlette.responses import Response

from dslam._version import __version__


class Operation(NamedTuple):
    method: str
    path: str
    roles: tuple[str, ...]  # whose tokens it takes
    answer: Callable[..., Awaitable[Any]]  # its docstring describes it, and its keywords come from the path and query
    body: Any = None  # the type of the request's JSON

    @property
    def keywords(self) -> list[inspect.Parameter]:
        return [*inspect.signature(self.answer).parameters.values()][1:]  # after the request


class Failure(TypedDict):
    """A bad body (400), token (401, 403) or user (404); too large (413) or too often (429); overloaded (503) or
    unable to store (507). The last three have Retry-After. Sensor Logger shows the plain text of a 499."""

    error: str


def describe(operations: Iterable[Operation]) -> dict[str, Any]:
    named: dict[str, Any] = {}

    def schema(kind: Any) -> dict[str, Any]:
        (own,), parts = msgspec.json.schema_components([kind], ref_template="#/components/schemas/{name}")
        named.update(parts)
        return {"schema": own}

    def content(kind: Any) -> dict[str, Any]:
        return {} if kind is Response else {"content": {"application/json": schema(kind)}}

    paths: dict[str, Any] = {}
    for operation in operations:
        method, path, roles, answer, body = operation
        parameters = []
        for keyword in operation.keywords:
            place = {"in": "path", "required": True} if keyword.default is keyword.empty else {"in": "query"}
            parameters.append({"name": keyword.name} | place | schema(keyword.annotation))
        described: dict[str, Any] = {
            "operationId": answer.__name__,
            "summary": answer.__doc__,
            "security": [{role: []} for role in roles],
            "parameters": parameters,
            "responses": {
                "200": {"description": "Done"} | content(answer.__annotations__["return"]),
                "default": {"description": "Refused"} | content(Failure),
            },
        }
        described |= {"requestBody": content(body)} if body else {}
        paths[path.replace(":path", "")] = {method.lower(): described}
    schemes = {role: {"type": "http", "scheme": "bearer"} for role in ("push", "read", "own")}
    head = {"openapi": "3.1.0", "info": {"title": "dslam", "version": __version__}}
    return head | {"paths": paths, "components": {"schemas": named, "securitySchemes": schemes}}
