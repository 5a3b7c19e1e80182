"""Loaded by schemathesis, which would otherwise wait out backgrounds of up to a minute."""

import schemathesis

from ftcore.runtime.commands import BACKGROUND_S


@schemathesis.hook
def before_call(context, case, kwargs):
    """Only a valid time is shortened, so the body stays as right or as wrong as it was."""
    if case.path == "/api/background" and isinstance(case.body, dict):
        seconds = case.body.get("seconds", BACKGROUND_S[1])
        if type(seconds) in (int, float) and BACKGROUND_S[0] <= seconds <= BACKGROUND_S[1]:
            case.body["seconds"] = BACKGROUND_S[0]
