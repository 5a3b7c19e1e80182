import os
import subprocess
import sys
from pathlib import Path

from tests.helpers.processes import Process

CHECKS = (
    "not_a_server_error",
    "negative_data_rejection",
    "response_schema_conformance",
    "status_code_conformance",
)


def schemathesis(folder, *options):
    """Run it against `ftcore serve` and its own schema. Return its report, if it found nothing."""
    hooks = {"SCHEMATHESIS_HOOKS": str(Path(__file__).with_name("fuzzing_hooks.py"))}
    quick = ("--set=server.requests_per_s=1e6", "--set=sim.delay_line_speed_um_per_s=1e6")
    with Process("serve", *quick) as loop:
        program = Path(sys.executable).with_name("schemathesis")
        fixed = (f"--checks={','.join(CHECKS)}", "--seed=1", "--no-color")
        command = [program, "run", f"{loop.url}/openapi.json", *fixed, *options]
        result = subprocess.run(
            command, capture_output=True, text=True, cwd=folder, env=os.environ | hooks
        )
        assert result.returncode == 0, result.stdout + result.stderr
        assert "Traceback" not in loop.log
    return result.stdout
