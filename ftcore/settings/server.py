"""Where the server listens, and whom it lets in. Clients read the token here too."""

import ipaddress
import re

from pydantic import Field, SecretStr, field_validator

from ftcore.base.section import Section


class ServerSettings(Section):
    """The `server` section."""

    host: str = Field(
        default="127.0.0.1",
        min_length=1,
        description="The address to listen on. Any but loopback needs a token.",
    )
    port: int = Field(default=8900, ge=0, le=65535, description="The port; 0 for any free one.")
    token: SecretStr | None = Field(
        default=None,
        exclude=True,
        description="The secret that clients must give. It is never printed.",
    )
    allowed_hosts: tuple[str, ...] = Field(
        default=(), description="Further names that this machine is reached by, as behind a proxy."
    )
    lease_s: float = Field(
        default=3.0,
        ge=0.2,
        le=600,
        description="How long a client may be silent before its exposures, freezes and holds end.",
    )
    max_clients: int = Field(
        default=32, ge=1, le=1000, description="How many WebSockets may be open at once."
    )
    requests_per_s: float = Field(
        default=200.0,
        ge=1,
        description="The most requests a second from one address. A burst may have twice that "
        "many.",
    )

    @field_validator("token")
    @classmethod
    def _token_fits_a_header(cls, token: SecretStr | None) -> SecretStr | None:
        if token is not None and not re.fullmatch(r"[!-~]{8,256}", token.get_secret_value()):
            raise ValueError("must be 8 to 256 ASCII characters, with no spaces")
        return token


def is_loopback(host: str) -> bool:
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return host.lower() == "localhost"
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback
