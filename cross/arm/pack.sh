#!/bin/bash
# Usage: pack.sh VERSION ARCH ROOT DIST
# Makes a tarball, and a .deb where Debian has the architecture, from what stage.sh laid out.
set -euo pipefail
umask 022
export ARCH=$2 PACKAGE_VERSION
here=$(realpath "$(dirname "$0")") nfpm=$PWD/.tools/nfpm dist=$(realpath "$4")
# dpkg must see a later build as newer, and a release candidate as older than its release.
if [[ $1 =~ ^v?[0-9]+\. ]]; then
	PACKAGE_VERSION=$(sed -E 's/^v//; s/-(alpha|beta|rc)/~\1/; s/-/+/g' <<<"$1")
else
	PACKAGE_VERSION=0.0.0+$(date -u -d "@$SOURCE_DATE_EPOCH" +%Y%m%d%H%M%S).${1//[^A-Za-z0-9]/.}
fi
name=jims_${PACKAGE_VERSION}_$ARCH
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cp -r "$3" "$work/$name"
cd "$work/$name"
install -D -m 0644 -t etc/jims "$here/files/jimsd.toml"
install -m 0755 -t . "$here"/files/{install.sh,jimsd.init} "$here"/deb/{postinst,prerm,postrm}
find . -exec touch -d "@$SOURCE_DATE_EPOCH" {} +
tar -C .. --sort=name --owner=0 --group=0 --numeric-owner --format=ustar --exclude={prerm,postrm} -c "$name" | gzip -n >"$dist/$name.tar.gz"
[[ $ARCH == armv7 ]] || "$nfpm" package --config "$here/deb/nfpm.yaml" --packager deb --target "$dist/$name.deb"
