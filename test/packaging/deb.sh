# The life of the package. dist_test.go runs this in a throwaway root.
. /mnt/expect.sh || exit
deb=_$(dpkg --print-architecture).deb unit=/usr/lib/systemd/system/jimsd.service

# There is no systemd here (make test-boot has one), so this runs the unit's command as the unit's user.
start() {
	install -d -o jims /run/jims
	setpriv --reuid jims --regid jims --clear-groups env $(sed -n 's/^Environment=//p' $unit) $(sed -n 's/^ExecStart=//p' $unit) &
	daemon=$!
	await jims status
}
stop() { kill $daemon && wait $daemon; }

dpkg -i /mnt/old/*"$deb"
[[ $(jimsd --version) == *v1.0.0-rc1 ]]
[[ -L /etc/systemd/system/multi-user.target.wants/jimsd.service ]]
[[ $(stat -c '%U %G %a' /etc/jims /var/lib/jims | xargs) == "root jims 750 jims jims 700" ]]
sed -E 's/^#([a-z])/\1/; /^network_key_file/d' /etc/jims/jimsd.toml >/tmp/uncommented.toml
jimsd --config /tmp/uncommented.toml --check-config
configure
start
meets_a_neighbour setpriv --reuid nobody --regid nogroup --groups jims jims
if setpriv --reuid nobody --regid nogroup --clear-groups jims status; then exit 1; fi
jims send jobs "kept through the upgrade"
before=$(id_of_node)

dpkg --refuse-downgrade -i /mnt/new/*"$deb"
stop
start
[[ $(jims --version) == *v1.0.0 && $(id_of_node) == "$before" ]]
jims status | grep ridge
jims pull jobs --count 1 --timeout 60s | grep "kept through the upgrade"
stop

dpkg --remove jims
[[ ! -e /usr/bin/jimsd && -e /etc/jims/jimsd.toml && -e /var/lib/jims/identity.key ]]
dpkg --purge jims
[[ -z $(find /etc /run /var/lib /usr/{bin,lib/systemd,lib/udev} /usr/share/{doc,man,bash-completion,zsh} -name '*jims*') ]]
if grep jims /etc/{passwd,group}; then exit 1; fi
