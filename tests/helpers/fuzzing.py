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
    with Process("serve", "--set=server.requests_per_s=1e6") as loop:
        program = Path(sys.executable).with_name("schemathesis")
        fixed = (f"--checks={','.join(CHECKS)}", "--seed=1", "--no-color")
        command = [program, "run", f"{loop.url}/openapi.json", *fixed, *options]
        result = subprocess.run(command, capture_output=True, text=True, cwd=folder)
        assert result.returncode == 0, result.stdout + result.stderr
        assert "Traceback" not in loop.log
    return result.stdout
