# What the scripts that run in a throwaway root have in common.
cd /

await() {
	for _ in $(seq 600); do
		"$@" >/dev/null 2>&1 && return
		sleep 0.1
	done
	"$@"
}

id_of_node() { jims status --json | grep '"id"'; }

# The node called ridge, whose key is in /etc/jims/network.key, exchanges a message with another.
meets_a_neighbour() {
	jimsd --config /dev/null --name valley --interface lo --network-key-file /etc/jims/network.key --data-dir /tmp/valley --socket /tmp/valley.sock &
	await test -S /tmp/valley.sock
	"$@" publish weather "Wind is rising."
	jims --socket /tmp/valley.sock subscribe weather --count 1 --timeout 60s | grep "Wind is rising."
	kill $! && wait $!
}

configure() {
	jims keygen >/etc/jims/network.key
	sed -i 's/^#name = .*/name = "ridge"/; s/^#network_key_file/network_key_file/; s/^#interfaces = .*/interfaces = ["lo"]/' /etc/jims/jimsd.toml
}
