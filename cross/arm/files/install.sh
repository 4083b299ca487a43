#!/bin/sh
# Installs or upgrades JIMS from this directory, keeping the settings and the data. Run it as root.
set -eu
cd "$(dirname "$0")"
umask 022
find usr -type f | while read -r file; do
	mkdir -p "/${file%/*}"
	# Renaming works even while the old program runs.
	cp "$file" "/$file.new" && mv "/$file.new" "/$file"
done
[ -d /etc/jims ] || mkdir -m 0750 /etc/jims
[ -e /etc/jims/jimsd.toml ] || cp etc/jims/jimsd.toml /etc/jims
if [ -d /run/systemd/system ]; then
	sh ./postinst configure
else
	mkdir -p /etc/init.d
	cp jimsd.init /etc/init.d/jimsd.new && mv /etc/init.d/jimsd.new /etc/init.d/jimsd
	echo "Edit /etc/jims/jimsd.toml, run '/etc/init.d/jimsd restart', and have your system run '/etc/init.d/jimsd start' at boot."
fi
