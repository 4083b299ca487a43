# The tarball on a system without systemd. dist_test.go runs this in a throwaway root.
. /mnt/expect.sh || exit
unpack_and_install() {
	mkdir "/tmp/$1"
	tar -C "/tmp/$1" -xf /mnt/"$1"/*_"$(dpkg --print-architecture)".tar.gz
	/tmp/"$1"/*/install.sh
}

unpack_and_install old
configure
echo 'name = "ridge-{id}"' | cat - <(grep -v ^name /etc/jims/jimsd.toml) >/tmp/fleet.toml
cp /tmp/fleet.toml /etc/jims/jimsd.toml
/etc/init.d/jimsd start
before=$(id_of_node)
short=$(cut -d'"' -f4 <<<"$before" | cut -c-6)
/etc/init.d/jimsd status | grep "ridge-$short"
meets_a_neighbour jims

crashed=$(pgrep -x jimsd --parent "$(cat /run/jims/jimsd.pid)")
kill -KILL "$crashed"
await test ! -e "/proc/$crashed"
await jims status

unpack_and_install new
/etc/init.d/jimsd restart
[[ $(id_of_node) == "$before" ]]
jims status --json | grep '"v1.0.0"'
/etc/init.d/jimsd stop
/etc/init.d/jimsd status && exit 1 || [[ $? == 3 ]]
[[ ! -S /run/jims/jims.sock ]]

# With no name given, a stock host name is not good enough.
hostname raspberrypi
sed -i /^name/d /etc/jims/jimsd.toml
/etc/init.d/jimsd start
jims status | grep "jims-$short"
/etc/init.d/jimsd stop
