# The tarball on a system without systemd. dist_test.go runs this in a throwaway root.
. /mnt/expect.sh || exit
unpack_and_install() {
	mkdir "/tmp/$1"
	tar -C "/tmp/$1" -xf /mnt/"$1"/*_"$(dpkg --print-architecture)".tar.gz
	/tmp/"$1"/*/install.sh
}

as_nobody() { setpriv --reuid nobody --regid nogroup --clear-groups "$@"; }

# refuses WORDS COMMAND...
refuses() {
	if "${@:2}" 2>/tmp/refusal; then exit 1; fi
	grep "$1" /tmp/refusal
}

unpack_and_install old
refuses "as root" as_nobody /tmp/old/*/install.sh
configure
echo 'name = "ridge-{id}"' | cat - <(grep -v ^name /etc/jims/jimsd.toml) >/tmp/fleet.toml
cp /tmp/fleet.toml /etc/jims/jimsd.toml
/etc/init.d/jimsd start
before=$(id_of_node)
short=$(cut -d'"' -f4 <<<"$before" | cut -c-6)
/etc/init.d/jimsd status | grep "ridge-$short"
meets_a_neighbour jims

refuses "as root" as_nobody /etc/init.d/jimsd stop
echo 'max_size = 1 GB' >>/etc/jims/jimsd.toml
refuses "go in quotes" /etc/init.d/jimsd restart
jims status
cp /tmp/fleet.toml /etc/jims/jimsd.toml

# A copy that fails, as on a full disk, must not pass for an upgrade.
ln -s /absent/jims /usr/bin/jims.new
refuses jims.new /tmp/old/*/install.sh
rm /usr/bin/jims.new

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
