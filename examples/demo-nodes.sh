# Starts and stops nodes on loopback for the demos, and removes them at the end.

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

# switch_on NAME [FLAG]...
switch_on() {
	name=$1
	shift
	"$bin/jimsd" --config /dev/null --name "$name" --data-dir "$work/$name" --socket "$work/$name.sock" \
		--interface lo --port "$port" --network-key-file "$work/network.key" "$@" 2>"$work/$name.log" &
	echo $! >"$work/$name.pid"
	await "$name to start" test -S "$work/$name.sock"
}

switch_off() {
	pid=$(cat "$work/$1.pid")
	rm "$work/$1.pid"
	kill "$pid"
	wait "$pid"
}

"$bin/jims" keygen >"$work/network.key"
