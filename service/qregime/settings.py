"""Settings, each read from the environment variable QREGIME_ plus its name."""

from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, PositiveFloat, PositiveInt, ValidationError, field_validator, model_validator
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict, SettingsError

from qregime.addresses import is_loopback, is_under
from qregime.files import secret
from qregime.regime.base.errors import QregimeError, fault, validation_faults
from qregime.regime.base.limits import Limits


class Settings(BaseSettings, Limits):
    """Every limit is a setting too."""

    model_config = SettingsConfigDict(env_prefix="QREGIME_", env_ignore_empty=True, frozen=True)

    database_url: str = "sqlite:///qregime.db"
    """`sqlite:///…`, `postgresql://…` or `postgres://…`."""
    host: str = "127.0.0.1"
    """The address that `serve` listens on."""
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    """At `info`, every request is logged."""

    max_upload_bytes: PositiveInt = 2**29
    """The body of a request to fit."""
    max_body_bytes: PositiveInt = 2**25
    """The body of any other request."""
    max_batch: PositiveInt = 50_000
    """Patients in one batch."""
    max_queued_jobs: PositiveInt = 1_000
    """Jobs that are queued or running."""
    max_memory_bytes: PositiveInt = 2**33
    """Memory of the process that reads one table or runs one fit."""
    max_job_seconds: PositiveFloat = 3_600
    """Time for one attempt at a fit, or at reading its table."""
    max_attempts: PositiveInt = 5
    """Times a fit is started before it fails for killing its process."""
    max_stall_seconds: PositiveFloat = 60
    """Silence in the middle of a body, after which what came of it is thrown away."""
    max_queued_seconds: PositiveFloat | None = None
    """Time for which a job may wait, before it fails and its patient rows are deleted."""
    activate_first_version: bool = True
    """If false, a name's first version waits for activation too."""

    worker_concurrency: PositiveInt = 2
    """Fits that each worker runs at once. The value of the last worker to start holds for all."""
    worker_timeout_seconds: float = Field(default=10, ge=2)
    """Silence after which a worker counts as dead, and its jobs go to another."""

    cors_origins: Annotated[tuple[str, ...], NoDecode] = ()
    """Origins, separated by commas, whose pages may call the service."""
    public_url: str | None = Field(default=None, pattern=r"^https?://")
    """The service's address as EHRs call it. A CDS client's token must name it, plus the path, as its audience."""
    cds_issuers: dict[str, str] = Field(default_factory=dict)
    """JSON that maps each trusted `iss` to the file or URL of its JWK Set."""
    cds_audiences: Annotated[tuple[str, ...], NoDecode] = ()
    """Further audiences to accept, separated by commas, for an EHR that sends a fixed name."""
    fhir_servers: Annotated[tuple[str, ...], NoDecode] = ()
    """The base URLs, separated by commas, from which a CDS service may read what prefetch lacks."""
    usage_days: int = Field(default=90, ge=1, le=3650)
    """How long the count of a card, and of its feedback, is kept."""

    @field_validator("fhir_servers")
    @classmethod
    def _private(cls, bases: tuple[str, ...]) -> tuple[str, ...]:
        for each in bases:
            if (
                not is_under(each, each)
                or "?" in each
                or not (each.startswith("https://") or is_loopback(urlsplit(each).hostname or ""))
            ):
                raise ValueError("Must be base URLs, separated by commas: https, or http on loopback")
        return bases

    @field_validator("cors_origins", "cds_audiences", "fhir_servers", mode="before")
    @classmethod
    def _split(cls, value: object) -> object:
        return value.replace(",", " ").split() if isinstance(value, str) else value

    @field_validator("cors_origins")
    @classmethod
    def _origins(cls, origins: tuple[str, ...]) -> tuple[str, ...]:
        if not all(origin.startswith(("http://", "https://")) for origin in origins):
            raise ValueError("Must be origins such as https://ehr.example.org, separated by commas")
        return tuple(origin.rstrip("/") for origin in origins)

    @field_validator("database_url")
    @classmethod
    def _supported(cls, url: str) -> str:
        scheme, _, rest = url.partition("://")
        in_memory = scheme == "sqlite" and (rest in ("", "/") or ":memory:" in rest)
        if in_memory or scheme not in ("sqlite", "postgres", "postgresql", "postgresql+psycopg"):
            raise ValueError("Must be sqlite:///FILE or postgresql://…; several processes share it")
        return url

    @model_validator(mode="after")
    def _audience_known(self) -> Self:
        if self.cds_issuers and not (self.public_url or self.cds_audiences):
            raise ValueError("QREGIME_CDS_ISSUERS needs QREGIME_PUBLIC_URL, to check a token's audience against")
        return self

    @property
    def limits(self) -> Limits:
        return Limits(**self.model_dump(include=set(Limits.model_fields)))


def load_settings() -> Settings:
    try:
        return Settings(database_url=url) if (url := secret("QREGIME_DATABASE_URL")) else Settings()
    except ValidationError as error:
        faults = validation_faults(error.errors(include_input=False), "QREGIME")
        located = (fault(each.location.replace(".", "_", 1).upper(), each.message) for each in faults)
        raise QregimeError("invalid_setting", located) from None
    except SettingsError:
        raise QregimeError.at("invalid_setting", "QREGIME_CDS_ISSUERS", "Must be a JSON object.") from None
