#!/bin/sh
# Runs in the machine that boot.sh starts, once the card's service is ready or has failed.
grep -q ttyAMA0 /proc/cmdline && [ -e /booted.sh ] || exit 1

# expect PATTERN COMMAND...
expect() {
	pattern=$1
	shift
	for _ in $(seq 90); do
		"$@" 2>&1 | grep -E "$pattern" && return
		sleep 1
	done
	echo "FAILED: no $pattern from $*"
	"$@"
	journalctl --no-pager -o cat -n 60 -u jimsd -u NetworkManager
	exit 1
}
unit() { systemctl show --property "$1" jimsd; }

expect '=active' unit ActiveState
expect '=0$' unit NRestarts
unit ActiveEnterTimestampMonotonic
pid=$(unit MainPID | cut -d= -f2)
expect '^jims$' stat -c %U "/proc/$pid"
expect 'CapEff.*0000000000003000' cat "/proc/$pid/status" # NET_ADMIN and NET_RAW
expect '"name": "ridge-1"' jims status --json
expect '^0$' cat /sys/module/rfkill/parameters/default_state # blocked, until jimsd came
expect 'Joined IBSS' iw dev wlan0 link
expect 'country GB' iw reg get
expect '169\.254\.' jims status
expect '"problems": \[\]' jims status --json
expect 'wlan0:unmanaged' nmcli -t -f DEVICE,STATE device

# The other radio is still NetworkManager's. Once the remedy is followed, it carries a second node.
other="jims --socket /run/other.sock"
unshare --net sleep 1000 &
away=$!
jimsd --config /boot/firmware/jims.toml --name other --data-dir /run/other --socket /run/other.sock --port 4748 --set radio.interface=wlan1 2>/dev/null &
expect 'wlan1 is held by NetworkManager' $other status
nmcli device set wlan1 managed no
expect '169\.254\.' $other status
kill $! && wait $!
iw phy phy1 set netns $away
nsenter --net="/proc/$away/ns/net" jimsd --config /boot/firmware/jims.toml --name other --data-dir /run/other --socket /run/other.sock --set radio.interface=wlan1 2>/dev/null &
jims publish weather "Wind is rising."
expect 'Wind is rising' $other subscribe weather --count 1 --timeout 5s

# The watchdog replaces a daemon that hangs.
expect '=0$' unit NRestarts
kill -STOP "$pid"
expect '=1$' unit NRestarts
expect '"name": "ridge-1"' jims status --json
systemd-analyze security jimsd | tail -n 1
echo "the card works"
