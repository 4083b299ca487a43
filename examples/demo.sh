#!/bin/sh
# Carries a message between two nodes that are never on at the same time.
# Usage: demo.sh [DIR], where DIR holds jimsd and jims. Everything stays on loopback.
set -eu

bin=$(cd "${1:-bin}" && pwd)
work=$(mktemp -d /tmp/jims-demo.XXXXXX)
port=$((20000 + $$ % 10000))

cleanup() {
	for pidfile in "$work"/*.pid; do
		[ ! -e "$pidfile" ] || kill "$(cat "$pidfile")" 2>/dev/null || true
	done
	wait
	rm -rf "$work"
}
trap cleanup EXIT
trap 'exit 130' INT TERM

say() { printf '\n== %s\n' "$*"; }

jims() {
	node=$1
	shift
	"$bin/jims" --socket "$work/$node.sock" "$@"
}

show() {
	printf '%s$ jims' "$1"
	(shift && for word; do case $word in *' '*) printf ' "%s"' "$word" ;; *) printf ' %s' "$word" ;; esac done)
	echo
	jims "$@"
}

await() {
	what=$1
	shift
	for _ in $(seq 200); do
		if "$@" >/dev/null 2>&1; then return; fi
		sleep 0.05
	done
	echo "Gave up waiting for $what. The nodes said:" >&2
	tail "$work"/*.log >&2
	exit 1
}

switch_on() {
	"$bin/jimsd" --config /dev/null --name "$1" --data-dir "$work/$1" --socket "$work/$1.sock" \
		--interface lo --port "$port" --network-key-file "$work/network.key" 2>"$work/$1.log" &
	echo $! >"$work/$1.pid"
	await "$1 to start" test -S "$work/$1.sock"
}

switch_off() {
	pid=$(cat "$work/$1.pid")
	rm "$work/$1.pid"
	kill "$pid"
	wait "$pid"
}

handed_over() { jims alice outbox | grep -q handed; }

"$bin/jims" keygen >"$work/network.key"

say "alice is switched on, alone, and publishes."
switch_on alice
show alice publish river.level "The ford is passable again."

say "A carrier comes by and picks the message up."
switch_on carrier
await "the carrier to take the message" handed_over
show carrier buffer

say "alice is switched off."
switch_off alice

say "bob is switched on. He never meets alice."
switch_on bob
show bob subscribe river.level --count 1 --timeout 15s

say "bob has the message."
