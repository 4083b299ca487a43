#!/bin/sh
# Installs or upgrades JIMS from this directory, keeping the settings and the data. Run it as root.
set -eu
[ "$(id -u)" = 0 ] || { echo "Run $0 as root." >&2; exit 1; }
cd "$(dirname "$0")"
umask 022
# As from dpkg, postinst learns of an upgrade from its second argument.
upgrade=
[ ! -e /usr/bin/jimsd ] || upgrade=yes
find usr -type f | while read -r file; do
	mkdir -p "/${file%/*}"
	# Renaming works even while the old program runs.
	cp "$file" "/$file.new"
	mv "/$file.new" "/$file"
done
[ -d /etc/jims ] || mkdir -m 0750 /etc/jims
[ -e /etc/jims/jimsd.toml ] || cp etc/jims/jimsd.toml /etc/jims
if [ -d /run/systemd/system ]; then
	sh ./postinst configure "$upgrade"
else
	mkdir -p /etc/init.d
	cp jimsd.init /etc/init.d/jimsd.new
	mv /etc/init.d/jimsd.new /etc/init.d/jimsd
	echo "Edit /etc/jims/jimsd.toml, run '/etc/init.d/jimsd restart', and have your system run '/etc/init.d/jimsd start' at boot."
fi
