#!/usr/bin/env bash
# Usage: unpack.sh SUITE linux | unpack.sh SUITE PACKAGE...
# Unpacks Debian's packages for amd64, with all that they depend on, into the
# user's cache, and prints the folder. "linux" is the suite's newest kernel,
# alone. Nothing is installed, and root is not needed. What is in the cache is
# kept: remove its folder to take newer versions.
set -euo pipefail
suite=$1
shift
cache=${XDG_CACHE_HOME:-$HOME/.cache}/weir/debian
folder=$cache/$suite-$1-$(echo "$*" | cksum | cut -d' ' -f1)
mkdir -p "$cache"
exec 9>"$folder.lock"
flock 9
if [ -d "$folder" ]; then
	echo "$folder"
	exit
fi

echo "Fetching from $suite: $*" >&2
# shellcheck disable=SC2016 # apt expands it
mirror=$(apt-get indextargets --no-release-info --format '$(REPO_URI) $(RELEASE)' |
	awk -v own="$(. /etc/os-release && echo "${VERSION_CODENAME:-}")" '!found && ($2 == own || $2 == "stable") { print $1; found = 1 }')
keyring=/usr/share/keyrings/debian-archive-keyring.gpg
if [ -z "$mirror" ] || [ ! -e $keyring ]; then
	echo "This needs Debian: a mirror of this release in apt's sources, and debian-archive-keyring." >&2
	exit 1
fi

work=$(mktemp -d "$cache/partial.XXXXXX")
trap 'rm -rf "$work"' EXIT
mkdir -p "$work"/{lists/partial,archives/partial,root}
touch "$work/status" # as if nothing were installed
printf '%s\n' "$suite" "${suite%-backports}" | sort -u | while read -r name; do
	echo "deb [arch=amd64 target=Packages signed-by=$keyring] $mirror $name main"
done >"$work/sources.list"
private=(-o Dir::Etc::SourceList="$work/sources.list" -o Dir::Etc::SourceParts=- -o Dir::Etc::Preferences=- -o Dir::Etc::PreferencesParts="$work/root"
	-o Dir::State="$work" -o Dir::State::status="$work/status" -o Dir::Cache="$work" -o Dir::Cache::pkgcache="$work/packages.bin"
	-o APT::Architecture=amd64 -o APT::Default-Release="$suite" -o APT::Sandbox::User="$(id -un)" -o Acquire::Retries=3 -o Debug::NoLocking=true)
apt-get "${private[@]}" -qq update --error-on=any >&2

if [ "$1" = linux ]; then
	# The image is one package, or from Linux 7 an empty one that depends on three.
	parts() { apt-cache "${private[@]}" depends --important "$1" | sed -nE 's/^ *Depends: (linux-(image|base|binary|modules)-[0-9].*)/\1/p'; }
	image=$(parts linux-image-amd64)
	# shellcheck disable=SC2046 # the list is meant to be split
	(cd "$work/archives" && apt-get "${private[@]}" -qq download "$image" $(parts "$image")) >&2
else
	apt-get "${private[@]}" -qq -y install --download-only --no-install-recommends "$@" >&2
fi
printf '%s\0' "$work"/archives/*.deb | xargs -0 -I{} dpkg -x {} "$work/root"
mv "$work/root" "$folder"
echo "$folder"
