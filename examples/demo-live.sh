#!/bin/sh
# Keeps two villages and a ferry running on loopback, until Ctrl-C. Each village has a beacon port of its own, and the
# ferry travels by restarting on the other's.
# Usage: demo-live.sh [DIR], where DIR holds jimsd and jims.
set -eu
. "$(dirname "$0")/demo-nodes.sh"

hills=$((port + 1))
address_of() { grep -o 'http://[0-9.:]*/' "$work/$1.log"; }

switch_on base --set web.listen=127.0.0.1:0
switch_on harbour
switch_on ridge --port "$hills" --set web.listen=127.0.0.1:0
switch_on hut --port "$hills"
for node in harbour hut; do
	"$bin/jims" --socket "$work/$node.sock" subscribe '>' >/dev/null 2>&1 &
	echo $! >"$work/$node-reader.pid"
done

echo "base,  in the valley: $(address_of base)"
echo "ridge, in the hills:  $(address_of ridge)"
echo "Follow the topic weather on base's page, or send to inbox@ridge. Ctrl-C stops everything."

trip=0
while :; do
	for shore in "$hills" "$port"; do
		trip=$((trip + 1))
		jims ridge publish weather "Wind $((10 + trip * 7 % 30)) knots." --ttl 10m >/dev/null
		jims harbour publish tides "High water in $((trip % 12 + 1)) h." --ttl 10m --priority 7 >/dev/null
		switch_on ferry --port "$shore" --set sociability.threshold=0.1
		sleep 7
		switch_off ferry
		sleep 3
	done
done
