"""A table sent as a multipart form, with the options that settle how to read it."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated, BinaryIO, TypeVar

from fastapi import Request
from pydantic import WithJsonSchema
from starlette.datastructures import UploadFile

from qregime.regime.base.errors import QregimeError, validate
from qregime.tables.options import ReadOptions

IN_MEMORY = 2**20
"""Bytes of a body that are held before it goes to a temporary file."""


class TableUpload(ReadOptions):
    """A table as a file."""

    file: Annotated[object, WithJsonSchema({"type": "string", "format": "binary"})]
    """CSV, TSV, Excel, Parquet, JSON, JSON Lines, Stata or SAS, gzipped or not, with one row per patient."""

    @property
    def options(self) -> ReadOptions:
        return ReadOptions(**self.model_dump(include=set(ReadOptions.model_fields)))


_U = TypeVar("_U", bound=TableUpload)


@asynccontextmanager
async def uploaded(request: Request, kind: type[_U]) -> AsyncIterator[tuple[_U, BinaryIO]]:
    """The form's fields and its table, which is deleted on leaving."""
    async with request.form(max_files=2, max_fields=20, max_part_size=IN_MEMORY) as form:
        parts: dict[str, object] = {name: part for name, part in form.items() if part != ""}
        if isinstance(spec := parts.get("spec"), UploadFile):
            parts["spec"] = await spec.read(IN_MEMORY)
        upload = validate(kind, parts, "invalid_request")
        if not isinstance(upload.file, UploadFile):
            raise QregimeError.at("invalid_request", "file", "Must be sent as a file, with a file name.")
        yield upload, upload.file.file
