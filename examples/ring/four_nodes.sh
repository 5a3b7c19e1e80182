#!/bin/sh
# Four nodes on a ring in a temporary file, and a C program that sends them a setpoint.
# It needs `ftcore` and `cc` on the path. The dashboard is up while the setpoint is held.
set -eu

folder=$(mktemp -d)
export FTCORE_RMN__PATH="$folder/ring"
nodes=""
trap 'kill $nodes 2>/dev/null || true; wait; rm -r "$folder"' EXIT
trap 'exit 130' INT TERM

cc -O2 -Wall -Wextra -Werror -o "$folder/setpoint" "$(dirname "$0")/setpoint.c"
ftcore rmn format --yes  # A node would make the ring too, but the C program cannot.

# The order does not matter.
ftcore attach --plugin gra4mat & nodes="$nodes $!"
ftcore rmn fit & nodes="$nodes $!"
ftcore serve --backend rmn & nodes="$nodes $!"
ftcore rmn bridge --backend sim & nodes="$nodes $!"

"$folder/setpoint" "$FTCORE_RMN__PATH" "${HOLD_S:-20}" 0.5 0 0 0
ftcore rmn status
