#!/bin/bash
# Usage: fetch-armhf.sh DIR PACKAGE...
# Unpacks Debian's armhf kernel into DIR/kernel, and the packages with all that they depend on into DIR/root.
# apt keeps its state in DIR, so this computer's is left alone.
set -euo pipefail
rm -rf "$1"
mkdir -p "$1"/{apt/lists/partial,apt/archives/partial,kernel,root}
dir=$(realpath "$1")
shift
. /etc/os-release
cd "$dir/apt"
echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] ${DEBIAN_MIRROR:-http://deb.debian.org/debian} $VERSION_CODENAME main" >sources.list
: >status
cat >apt.conf <<END
#clear APT::Update::Post-Invoke-Success;
#clear APT::Update::Post-Invoke;
#clear APT::Architectures;
APT { Architecture "armhf"; Architectures { "armhf"; }; Install-Recommends "false"; Sandbox::User "$(id -un)"; };
Acquire { Retries "3"; Languages "none"; IndexTargets::deb::DEP-11::DefaultEnabled "false"; };
Dir { State "$PWD"; State::status "$PWD/status"; Cache "$PWD"; Cache::pkgcache "pkgcache.bin"; };
Dir::Etc { SourceList "$PWD/sources.list"; SourceParts "-"; };
Debug::NoLocking "true";
END
apt-get -c apt.conf -qq update
apt-get -c apt.conf -qq download "$(apt-cache -c apt.conf depends linux-image-armmp | sed -n 's/.*Depends: //p')"
dpkg-deb -x linux-image-*.deb ../kernel &
apt-get -c apt.conf -qq install --download-only "$@"
for merged in bin sbin lib; do
	mkdir -p ../root/usr/$merged && ln -s usr/$merged ../root/$merged
done
for package in archives/*.deb; do
	dpkg-deb --fsys-tarfile "$package" | tar -x --keep-directory-symlink -C ../root
done
wait $!
cp ../kernel/boot/vmlinuz-* ../vmlinuz # last, and with a new time, for make
rm -rf "$dir/apt"
