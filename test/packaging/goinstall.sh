# The programs that go install made, and one from another module. dist_test.go runs this in a throwaway root.
. /mnt/expect.sh || exit
PATH=/mnt/bin:$PATH
mkdir /etc/jims
jims keygen >/etc/jims/network.key
jimsd --name ridge --interface lo --network-key-file /etc/jims/network.key &
await jims status
meets_a_neighbour jims
app | grep "gale at ridge: 48 knots"
