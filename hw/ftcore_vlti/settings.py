"""The settings of the VLTI's delay lines."""

from pydantic import Field

from ftcore import Section


class VltiSettings(Section):
    """The `vlti` section."""

    address: str | None = Field(
        default=None,
        pattern=r"^(tcp://[^\s*]+:\d{1,5}|ipc://\S+)$",
        description="The address of the delay lines' server, as tcp://HOST:PORT. It must be given.",
    )
    start_um: tuple[float, ...] | None = Field(
        default=None, description="The four offsets that are in force at the start. Unset, zero."
    )
    range_um: float = Field(
        default=10_000.0, ge=1, le=1e6, description="The largest offset, either side of zero."
    )
    speed_um_per_s: float = Field(
        default=500.0, ge=1, le=1e5, description="The fastest that an offset may change."
    )
    period_s: float = Field(
        default=0.02, ge=0.005, le=1, description="The time from one request to the next."
    )
    timeout_s: float = Field(
        default=0.5, ge=0.01, le=5, description="A request with no reply by then is sent again."
    )
