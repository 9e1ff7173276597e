#!/bin/sh
# Usage: need.sh PACKAGE...
# Installs the Debian packages that are missing, if it is root on a system with
# apt. Otherwise it prints the line that would, and fails.
missing=
for package; do
	dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing="$missing $package"
done
[ -n "$missing" ] || exit 0
if [ "$(id -u)" != 0 ] || ! command -v apt-get >/dev/null; then
	echo "Some tools may be missing. On Debian: sudo apt-get install$missing" >&2
	exit 1
fi
echo "Installing:$missing" >&2

# The packages are wanted for their programs, so their services must not start.
policy=/usr/sbin/policy-rc.d
if [ ! -e $policy ]; then
	trap 'rm -f $policy' EXIT
	trap 'exit 1' INT TERM
	printf '#!/bin/sh\nexit 101\n' >$policy && chmod +x $policy
fi
# shellcheck disable=SC2086 # the list is meant to be split
apt-get update -qq && DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends $missing >/dev/null || exit 1
if [ -d /run/systemd/system ]; then
	for package in $missing; do
		case $package in
		bird2) systemctl disable bird ;;
		prometheus) systemctl disable prometheus ;;
		esac
	done
fi
