"""`ftcore attach`."""

from ftcore.cli.node import run_with_signals
from ftcore.nodes.client.attachment import Attachment
from ftcore.settings import Settings


def run_attached(
    url: str, settings: Settings, name: str | None, duration_s: float | None, as_json: bool
) -> None:
    if_blocked = "the loop will let its freezes go"
    run_with_signals(lambda: Attachment(url, settings, name, duration_s), None, as_json, if_blocked)
