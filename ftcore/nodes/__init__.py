"""The two ends of a link to a loop in another process, for plugins that carry one."""

from ftcore.base.scheduling import request_scheduling
from ftcore.base.setpoints import WaveformTable
from ftcore.nodes.backends import create_backend
from ftcore.nodes.fitting import FitServer
from ftcore.nodes.gateway import Feed, Gateway
from ftcore.nodes.guest import Guest
from ftcore.nodes.messages import Link, Reply, Request
from ftcore.nodes.words import calibration_from_json, calibration_to_json, seal, unseal

__all__ = [
    "Feed",
    "FitServer",
    "Gateway",
    "Guest",
    "Link",
    "Reply",
    "Request",
    "WaveformTable",
    "calibration_from_json",
    "calibration_to_json",
    "create_backend",
    "request_scheduling",
    "seal",
    "unseal",
]
