#!/bin/sh
# Installs those of the named Debian packages that are missing, where that is possible without asking.
# It never fails: whoever needs a package says so when it isn't there.
command -v apt-get >/dev/null || exit 0
missing=''
for package; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || missing="$missing $package"
done
[ -n "$missing" ] || exit 0

as_root=''
[ "$(id -u)" = 0 ] || as_root='sudo -n'
echo "Installing$missing ..."
# shellcheck disable=SC2086
if ! log=$({ $as_root apt-get update -qq; $as_root env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends $missing; } 2>&1); then
    echo "$log" | tail -n 3
    echo "Could not install them. To do it yourself: sudo apt-get install$missing"
fi
