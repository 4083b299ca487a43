#!/bin/bash
# Usage: boot.sh ARMHF_DIR BIN_DIR [PATTERN]
# Runs the tests in guest/ on an emulated 32-bit ARM machine that has simulated radios and no network card.
set -euo pipefail
debian=$1 bin=$2
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root
mkdir -p "$root"/{bin,busybox,dev,proc,sys,tmp,run,var,modules,lib/firmware}
ln -s ../run "$root/var/run"
cp "$(dirname "$0")/init" "$root"
printf %s "${3:-}" >"$root/pattern"
cp "$bin"/{jimsd,jims,guest.test} "$root/bin"
for module in rfkill cfg80211 libarc4 mac80211 mac80211_hwsim; do
	find "$debian/kernel" -name $module.ko -exec cp {} "$root/modules" \;
done
for file in regulatory.db regulatory.db.p7s; do
	cp "$debian/root/lib/firmware/$file-debian" "$root/lib/firmware/$file"
done

# Copies a program or a library with the libraries that it needs, as the whole of Debian would not fit in memory.
take() {
	[[ ! -e $root/$1/$2 ]] || return 0
	cp -L "$(find "$debian"/root/usr/{bin,sbin,lib/arm-linux-gnueabihf} -maxdepth 1 -name "$2" -xtype f -print -quit)" "$root/$1/$2"
	for library in $(readelf -d "$root/$1/$2" | sed -n 's/.*Shared library: \[\(.*\)\]/\1/p'); do
		take lib "$library"
	done
}
for program in busybox ip iw wpa_supplicant; do
	take bin $program
done
(cd "$root" && find . | cpio --quiet -o -H newc -R 0:0) >"$work/initramfs"

timeout --foreground 12m qemu-system-arm -M virt -m 256 -smp 2 -nic none -display none -serial stdio -no-reboot -kernel "$debian/vmlinuz" \
	-initrd "$work/initramfs" -append 'console=ttyAMA0 quiet panic=-1 cma=0 cryptomgr.notests rootflags=size=180m jims.guest' </dev/null | tr -d '\r' | tee "$work/console"
grep -q -- '^--- PASS' "$work/console" && grep -qx 'guest tests ended with status 0' "$work/console"
