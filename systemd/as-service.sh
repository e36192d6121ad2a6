#!/usr/bin/env bash
# Runs an edge command as the service runs: its user, its sandbox, its credentials and its compiled kernels.
#
#   sudo /opt/edge/as-service bench /etc/edge/edge.toml
#
# The installer sets UNIT, VENV and CONFIG_FOLDER to try those before they are in place.
set -euo pipefail
shopt -s nullglob
((EUID == 0)) || { echo "${0##*/}: run it with sudo" >&2 && exit 2; }

settings=(${CONFIG_FOLDER:+"--property=BindReadOnlyPaths=$CONFIG_FOLDER:/etc/edge"})
while read -r setting; do settings+=("--property=$setting"); done < <(
  awk 'FNR == 1 || /^\[/ { service = /^\[Service\]/ }
    { while (sub(/\\$/, " ") && (getline more) > 0) $0 = $0 more }
    service && sub(/^[ \t]*/, "") && /^[A-Z]/ && !/^(Type|Exec|Restart|Watchdog|Timeout|Standard)/ {
      sub(/[ \t]*=[ \t]*/, "="); print
    }' "${UNIT:-/etc/systemd/system/edge.service}" /etc/systemd/system/edge.service.d/*.conf
)
exec systemd-run --quiet --pipe --wait --collect "${settings[@]}" "${VENV:-/opt/edge/venv}/bin/edge" "$@" </dev/null
