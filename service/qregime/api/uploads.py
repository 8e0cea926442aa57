"""A table sent as a multipart form, with the options that settle how to read it."""

from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from typing import Annotated, BinaryIO, TypeVar

from fastapi import Request
from pydantic import WithJsonSchema
from starlette.datastructures import UploadFile
from starlette.exceptions import HTTPException

from qregime.jobs.isolation import keep_temporary_folder
from qregime.logs import fields, log
from qregime.regime.base.errors import QregimeError, validate
from qregime.tables.options import ReadOptions

IN_MEMORY = 2**20
"""Bytes of a body that are held before it goes to a temporary file."""


class TableUpload(ReadOptions):
    """A table as a file."""

    file: Annotated[object, WithJsonSchema({"type": "string", "format": "binary"})]
    """CSV, Excel, Parquet, Arrow, JSON, R, SAS, SPSS or Stata, compressed or not."""

    @property
    def options(self) -> ReadOptions:
        return ReadOptions(**self.model_dump(include=set(ReadOptions.model_fields)))


_U = TypeVar("_U", bound=TableUpload)


@contextmanager
def spooling() -> Iterator[None]:
    """Around taking in a body that may go to a temporary file."""
    try:
        keep_temporary_folder()
        yield
    except OSError as error:
        log.error("cannot write to the temporary folder", extra=fields(cause=error.strerror))
        raise QregimeError.at(
            "unavailable", "service", "Its temporary folder is full, or cannot be written to."
        ) from None


@asynccontextmanager
async def uploaded(request: Request, kind: type[_U]) -> AsyncIterator[tuple[_U, BinaryIO]]:
    """The form's fields and its table, which is deleted on leaving."""
    too_long = QregimeError.at(
        "too_large", "spec", f"A spec, or any other field but the file, can have {IN_MEMORY:,} bytes at most."
    )
    try:
        with spooling():
            form = await request.form(max_files=2, max_fields=20, max_part_size=IN_MEMORY)
    except HTTPException as error:
        raise (too_long if "maximum size" in error.detail else error) from None
    async with AsyncExitStack() as stack:
        stack.push_async_callback(form.close)
        parts: dict[str, object] = {name: part for name, part in form.items() if part != ""}
        if isinstance(spec := parts.get("spec"), UploadFile):
            if (spec.size or 0) > IN_MEMORY:
                raise too_long
            parts["spec"] = await spec.read()
        upload = validate(kind, parts, "invalid_request")
        if not isinstance(upload.file, UploadFile):
            raise QregimeError.at("invalid_request", "file", "Must be sent as a file, with a file name.")
        yield upload, upload.file.file
