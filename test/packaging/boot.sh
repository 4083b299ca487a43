#!/bin/bash
# Usage: boot.sh ARMHF_DIR
# Makes a card from Debian's 32-bit ARM packages, boots it under QEMU with no network card, and runs booted.sh in it.
set -euo pipefail
debian=$1 here=$(dirname "$0")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root

# The packages are only unpacked, so this does the little of their setting up that a boot needs.
cp -a "$debian/root" "$root"
cp -a "$debian/kernel/lib/modules" "$root/usr/lib"
kernel=$(ls "$root/usr/lib/modules")
depmod -b "$root" "$kernel"
sed 's/:\*:/:x:/' "$root/usr/share/base-passwd/passwd.master" >"$root/etc/passwd"
sed 's/:\*:/:x:/' "$root/usr/share/base-passwd/group.master" >"$root/etc/group"
systemd-sysusers --root "$root" 2>/dev/null
echo raspberrypi >"$root/etc/hostname"
: >"$root/etc/machine-id"
rmdir "$root/var/run" && ln -s ../run "$root/var/run"
for file in regulatory.db regulatory.db.p7s; do
	ln -s $file-debian "$root/usr/lib/firmware/$file"
done
echo mac80211_hwsim >"$root/etc/modules-load.d/radios.conf"
install "$here/booted.sh" "$root"
cat >"$root/etc/systemd/system/booted.service" <<END
[Unit]
After=jimsd.service
SuccessAction=poweroff
FailureAction=poweroff
[Service]
ExecStart=/booted.sh
StandardOutput=tty
[Install]
WantedBy=multi-user.target
END
systemctl --quiet --root "$root" enable NetworkManager booted
systemctl --quiet --root "$root" mask serial-getty@ttyAMA0 getty@tty1
"$here/layout.sh" "$root" "$work/base.img" 600
bin/jims keygen >"$work/network.key"
make image BASE="$work/base.img" KEY="$work/network.key" NAME=ridge-1 COUNTRY=GB OUT="$work/card.img"

mkdir -p "$work"/initramfs/{dev,card}
cp "$root/usr/bin/busybox" "$work/initramfs"
{
	echo '#!/busybox sh'
	modprobe -d "$root" -S "$kernel" --show-depends --all virtio_mmio virtio_blk crc32c_generic ext4 | awk '$1 == "insmod" && !seen[$2]++ { print $2 }' |
		while read -r module; do
			cp "$module" "$work/initramfs"
			echo "/busybox insmod /${module##*/}"
		done
	echo '/busybox mount -t devtmpfs none /dev; /busybox mount -t ext4 /dev/vda2 /card; exec /busybox switch_root /card /sbin/init'
} | install /dev/stdin "$work/initramfs/init"
(cd "$work/initramfs" && find . | cpio --quiet -o -H newc) >"$work/initramfs.cpio"

# Raspberry Pi OS, too, starts with its radios blocked.
timeout --foreground 20m qemu-system-arm -M virt -m 512 -smp 2 -nic none -display none -serial stdio -no-reboot -kernel "$debian/vmlinuz" \
	-initrd "$work/initramfs.cpio" -drive "if=none,id=card,format=raw,file=$work/card.img" -device virtio-blk-device,drive=card \
	-append 'console=ttyAMA0 quiet panic=-1 cryptomgr.notests rfkill.default_state=0 systemd.default_device_timeout_sec=600' </dev/null |
	tr -d '\r' | tee "$work/console"
grep -qx 'the card works' "$work/console"
