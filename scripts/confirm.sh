#!/bin/sh
# Confirms the simulated results on real TCP, and prints the tables of docs/results.md.
# Run it as root on a quiet machine. It ends within 8 minutes with the cells that it has,
# and the same command goes on from there.
#
# usage: scripts/confirm.sh ROUTER DIR
set -eu
router=${1:?name the router binary} out=${2:?name a folder for the results}
mkdir -p "$out"

# The part of range that two CPUs can carry many cells of.
"$router" testbed list range |
	sed -e 's/^name = .*/name = "range-part"/' -e 's/^rate = .*/rate = ["2mbit", "20mbit"]/' -e 's/^rtt = .*/rtt = "60ms"/' >"$out/range-part.toml"

# both NAME SECONDS REPEATS SCENARIO... runs the scenarios for real and in virtual time.
both() {
	name=$1 seconds=$2 repeats=$3
	shift 3
	set -- "$@" --aqm default,cake,fq-codel --seed 2001
	if ! grep -qs '"complete":true' "$out/$name/results.json"; then
		timeout -s INT "$seconds" "$router" testbed run "$@" --repeat "$repeats" --out "$out/$name" >/dev/null ||
			echo "Some cells of $name are missing." >&2
	fi
	"$router" testbed run "$@" --repeat "$repeats" --virtual --overwrite --out "$out/$name-simulated" >/dev/null 2>&1
}

both held-out 300 2 lines "$out/range-part.toml"
both searched 140 1 rfc7928 links

for name in held-out searched; do
	printf '## The default on real TCP: %s\n\n' $name
	"$router" testbed compare "$out/$name" --markdown || true # it has said why
	printf '## Real beside simulated: %s\n\n' $name
	"$router" testbed compare "$out/$name" "$out/$name-simulated" --markdown || true
done
