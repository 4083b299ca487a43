#!/bin/bash
# Usage: layout.sh ROOT IMAGE MEGABYTES
# Makes an image partitioned as Raspberry Pi OS is, with the directory ROOT as its root file system.
set -euo pipefail
root=$1 image=$2 boot_at=4 root_at=44
mkdir -p "$root/boot/firmware"
cat >"$root/etc/fstab" <<END
proc            /proc           proc    defaults          0       0
PARTUUID=4a494d53-01  /boot/firmware  vfat    defaults          0       2
PARTUUID=4a494d53-02  /               ext4    defaults,noatime  0       1
END
truncate -s $((root_at + $3))M "$image"
printf 'label: dos\nlabel-id: 0x4a494d53\n%sM,%sM,c\n%sM,,83\n' $boot_at $((root_at - boot_at)) $root_at | sfdisk --quiet "$image"
mkfs.vfat -F 32 -s 1 -n bootfs --offset $((boot_at * 2048)) "$image" $(((root_at - boot_at) * 1024)) >/dev/null 2>&1
echo "console=tty1 root=PARTUUID=4a494d53-02 rootwait" | mcopy -i "$image@@${boot_at}M" - ::cmdline.txt
# These features are those of its Trixie images, the newest that the tools must cope with.
mke2fs -q -F -t ext4 -b 4096 -O ^64bit,^huge_file,orphan_file,metadata_csum_seed -L rootfs -d "$root" -E offset=$((root_at << 20)) "$image" "$3M"
