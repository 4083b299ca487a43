package main

import (
	"context"
	"debug/elf"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"regexp"
	"strings"

	"github.com/jims-mesh/jims/internal/base/paths"
	"github.com/jims-mesh/jims/internal/config"
)

const cardSettings = `# The settings of this JIMS node. Edit them on any computer; they apply at the next start.
# /usr/share/doc/jims/configuration.md on the device lists them all.

# {id} stands for six characters that differ on every device.
name = %q
# Whoever has this key can join the network and read its topics.
network_key = %q

[radio]
interface = %q
country = %q
# These are the same on every node.
ssid = "jims"
channel = 1
# The Pi's own wifi cannot keep to a fixed BSSID. ` +
	`If every node has a USB adapter, remove this line for quicker meetings.
bssid = "any"

[beacon]
# Beacon less often while alone or low on charge.
#profile = "low-power"
`

const cardUnit = `# This card's settings are on its boot partition.
[Unit]
RequiresMountsFor=%[1]s

[Service]
ExecStart=
ExecStart=/usr/bin/jimsd --config %[1]s/jims.toml
`

// install puts JIMS into an image, and returns the image's architecture.
func install(ctx context.Context, image *os.File, settings config.Config) (arch string, err error) {
	info, err := image.Stat()
	if err != nil {
		return "", err
	}
	record := make([]byte, sectorSize)
	n, _ := image.ReadAt(record, 0) // a short one is refused next
	bootAt, rootAt, err := partitions(record[:n], info.Size())
	if err != nil {
		return "", err
	}
	root := &ext4{ctx: ctx, image: image, offset: rootAt}
	arch, bootDir, err := inspect(root)
	if err != nil {
		return "", err
	}
	if err := copyPrograms(ctx, root, arch); err != nil {
		return "", err
	}
	addAccounts(root)
	root.write("/etc/systemd/system/jimsd.service.d/card.conf", fmt.Sprintf(cardUnit, bootDir), 0o644)
	root.link("/etc/systemd/system/multi-user.target.wants/jimsd.service", "/usr/lib/systemd/system/jimsd.service")
	radio := settings.Radio
	unmanaged := "[keyfile]\nunmanaged-devices+=interface-name:" + radio.Interface + "\n"
	root.write("/etc/NetworkManager/conf.d/jims.conf", unmanaged, 0o644)
	// Older releases of Raspberry Pi OS have no NetworkManager. There, dhcpcd would start wpa_supplicant on the radio.
	root.rewrite("/etc/dhcpcd.conf", func(old string) string {
		return "denyinterfaces " + radio.Interface + "\n" + old
	})
	root.check()
	if root.err != nil {
		return "", root.err
	}
	file := fmt.Sprintf(cardSettings, settings.Name, settings.NetworkKey, radio.Interface, radio.Country)
	return arch, writeBootFile(ctx, image, bootAt, "jims.toml", file)
}

// inspect finds what the system's programs are built for, and where it mounts its boot partition.
func inspect(root *ext4) (arch, bootDir string, err error) {
	root.check()
	program, _ := root.read("/usr/bin/env")
	mounts, _ := root.read("/etc/fstab")
	boot := regexp.MustCompile(`(?m)^[ \t]*[^#\s]\S*[ \t]+(/[\w/.-]+)[ \t]+vfat\s`).FindStringSubmatch(mounts)
	hasSystemd := root.has("/usr/lib/systemd/system")
	used := root.has(paths.SystemDataDir + "/identity.key")
	arch = architecture([]byte(program))
	switch {
	case root.err != nil:
		return "", "", root.err
	case arch == "" || !hasSystemd:
		return "", "", errors.New("it is not an ARM or x86-64 system with systemd; give a Raspberry Pi OS image")
	case boot == nil:
		return "", "", errors.New("its /etc/fstab mounts no FAT partition, so jimsd could not read jims.toml; " +
			"give a Raspberry Pi OS image")
	case used:
		return "", "", errors.New("JIMS has already run on it, and every copy would have the same identity; " +
			"start from a fresh image")
	}
	return arch, boot[1], nil
}

// architecture goes by a program, not the kernel: the 32-bit Raspberry Pi OS boots a 64-bit kernel where it can.
func architecture(program []byte) string {
	const machineAt = 18
	if len(program) < machineAt+2 || string(program[:len(elf.ELFMAG)]) != elf.ELFMAG {
		return ""
	}
	machine := elf.Machine(binary.LittleEndian.Uint16(program[machineAt:]))
	return map[elf.Machine]string{elf.EM_ARM: "armhf", elf.EM_AARCH64: "arm64", elf.EM_X86_64: "amd64"}[machine]
}

// copyPrograms builds what the package installs under /usr, and copies it in.
func copyPrograms(ctx context.Context, root *ext4, arch string) error {
	build := exec.CommandContext(ctx, "make", "--silent", "--no-print-directory", "stage-"+arch)
	build.Stdout, build.Stderr = os.Stdout, os.Stderr
	if err := build.Run(); err != nil {
		return fmt.Errorf("cannot build JIMS for %s: %w", arch, err)
	}
	stage := os.DirFS("bin/stage/" + arch)
	return fs.WalkDir(stage, "usr", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		mode := fs.FileMode(0o644)
		if strings.HasPrefix(name, "usr/bin/") {
			mode = 0o755
		}
		content, err := fs.ReadFile(stage, name)
		root.write("/"+name, string(content), mode)
		return errors.Join(err, root.err)
	})
}
