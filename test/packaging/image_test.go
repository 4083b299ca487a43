//go:build packaging

// Package packaging tests what users install: packages, tarballs, cards and the Go module.
package packaging

import (
	"bytes"
	"debug/buildinfo"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"github.com/jims-mesh/jims/internal/config"
)

// repository is where go test leaves the top of the checkout.
const repository = "../.."

// useMake lets tests that write to bin/ take turns, beside those that do not.
func useMake(t *testing.T) {
	t.Parallel()
	making.Lock()
	t.Cleanup(making.Unlock)
}

var making sync.Mutex

// shell runs a script at the top of the checkout, with arguments from $1.
func shell(script string, args ...string) (string, error) {
	command := exec.Command("bash", append([]string{"-euo", "pipefail", "-c", script, "bash"}, args...)...)
	command.Dir = repository
	command.Env = append(os.Environ(), "MAKEFLAGS=", "PATH="+os.Getenv("PATH")+":/usr/sbin")
	out, err := command.CombinedOutput()
	return string(out), err
}

func run(t *testing.T, script string, args ...string) string {
	t.Helper()
	out, err := shell(script, args...)
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", script, args, err, out)
	}
	return out
}

func expect(t *testing.T, text string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)" + pattern).MatchString(text) {
			t.Errorf("nothing matches %q in:\n%s", pattern, text)
		}
	}
}

// newBase makes a small 32-bit system with the files that make image reads or changes. A script may alter them first.
func newBase(t *testing.T, megabytes int, script string) string {
	dir := t.TempDir()
	run(t, `layout=$PWD/test/packaging/layout.sh; mkdir "$1/root"; cd "$1/root"
		mkdir -p etc usr/bin usr/lib/systemd/system var/lib; ln -s usr/lib lib; `+
		`touch usr/bin/tool-with-a-long-name-{1..400}
		printf '\177ELF\1\1\1\0\0\0\0\0\0\0\0\0\3\0\50\0' >usr/bin/env
		printf 'root:x:0:0::/root:/bin/sh\npolkitd:x:999:998::/:/bin/false\n`+
		`pi:x:1000:1000::/home/pi:/bin/bash\n' >etc/passwd
		printf 'root:x:0:\ninput:x:999:pi\npolkitd:x:998:\nnetdev:x:106:pi\npi:x:1000:\n' >etc/group
		echo 'root:*:19000:0:99999:7:::' >etc/shadow; echo 'root:*::' >etc/gshadow; `+
		`chgrp 42 etc/*shadow; chmod 640 etc/*shadow
		echo hostname >etc/dhcpcd.conf
		`+script+`
		"$layout" . ../base.img "$2"
		e2fsck -fyD "../base.img?offset=$((44 << 20))" || [ $? = 1 ] # indexes the large directory, as in a real image`,
		dir, fmt.Sprint(megabytes))
	return filepath.Join(dir, "base.img")
}

// makeImage runs as a user with no privileges at all, who owns what the caller owns.
func makeImage(args ...string) (string, error) {
	const script = `umask 077; NAME=from-the-environment unshare --map-user=1000 --map-group=1000 make image "$@"`
	return shell(script, args...)
}

// openCard checks both file systems of a card, and returns its settings and a way to question its root.
func openCard(t *testing.T, card string) (config.Config, func(request string) string) {
	dir := t.TempDir()
	run(t, `cd "$2"; dd if="$1" of=boot bs=1M skip=4 count=40 conv=sparse; dd if="$1" of=root bs=1M skip=44 conv=sparse
		fsck.vfat -n boot; e2fsck -fn root; mcopy -i boot ::jims.toml ::cmdline.txt .`, card, dir)
	settings, err := config.Load(filepath.Join(dir, "jims.toml"), nil)
	if err != nil {
		t.Fatal(err)
	}
	return settings, func(request string) string {
		return run(t, `debugfs -R "$1" "$2/root" 2>/dev/null`, request, dir)
	}
}

func TestCards(t *testing.T) {
	useMake(t)
	base := newBase(t, 80, "")
	dir := t.TempDir()
	keyFile := filepath.Join(dir, "network.key")
	card := filepath.Join(dir, "my card?@@.img")
	fleet := filepath.Join(dir, "fleet.img")
	key := strings.TrimSpace(run(t, `bin/jims keygen | tee "$1"`, keyFile))
	run(t, `xz -0 --keep "$1"; sha256sum "$1" "$1.xz" >"$1.sums"`, base)
	image := func(args ...string) (string, error) {
		usual := []string{"BASE=" + base, "KEY=" + keyFile, "COUNTRY=gb", "OUT=" + card, "DIST=" + dir}
		return makeImage(append(usual, args...)...)
	}

	const name = `Zoë's "ridge"; 1`
	if out, err := image("BASE="+base+".xz", "NAME="+name); err != nil {
		t.Fatal(out)
	}
	settings, ask := openCard(t, card)
	radio := settings.Radio
	if settings.Name != name || settings.NetworkKey != key || radio.Country != "GB" || radio.Interface != "wlan0" {
		t.Errorf("jims.toml has %+v", settings)
	}
	const (
		unit      = "/usr/lib/systemd/system/jimsd.service"
		wanted    = "/etc/systemd/system/multi-user.target.wants/jimsd.service"
		dropIn    = "/etc/systemd/system/jimsd.service.d/card.conf"
		unmanaged = "/etc/NetworkManager/conf.d/jims.conf"
	)
	for file, want := range map[string]string{
		"/usr/bin/jimsd":                 "regular 0755 0",
		"/usr/bin/jims":                  "regular 0755 0",
		unit:                             "regular 0644 0",
		dropIn:                           "regular 0644 0",
		unmanaged:                        "regular 0644 0",
		"/usr/share/man/man8/jimsd.8.gz": "regular 0644 0",
		filepath.Dir(dropIn):             "directory 0755 0",
		wanted:                           "symlink 0777 0",
		"/etc/passwd":                    "regular 0644 0",
		"/etc/shadow":                    "regular 0640 42",
		"/etc/gshadow":                   "regular 0640 42",
	} {
		parts := strings.Fields(want)
		expect(t, ask("stat "+file), "Type: "+parts[0]+" +Mode: +"+parts[1], "User: +0 +Group: +"+parts[2]+" ")
	}
	expect(t, ask("stat "+wanted), unit)
	expect(t, ask("cat "+dropIn), "--config /boot/firmware/jims.toml$")
	networking := ask("cat "+unmanaged) + ask("cat /etc/dhcpcd.conf")
	expect(t, networking, "interface-name:wlan0$", "^denyinterfaces wlan0\nhostname$")
	accounts := ask("cat /etc/passwd") + ask("cat /etc/group") + ask("cat /etc/shadow")
	expect(t, accounts, "^pi:x:1000:1000:", "^jims:x:998:997:", "^jims:x:997:pi$", "^jims:!:", `^root:\*:19000`)
	if data := ask("ls /var/lib"); strings.Contains(data, "jims") {
		t.Errorf("the image has a data directory: %s", data)
	}
	info, err := buildinfo.Read(bytes.NewReader([]byte(ask("cat /usr/bin/jimsd"))))
	if err != nil {
		t.Fatal(err)
	}
	expect(t, info.String(), "GOARCH=arm$", "GOARM=6$", "CGO_ENABLED=0")
	expect(t, run(t, `stat -c %a "$1"`, card), "^600$")

	if out, err := image("BASE="+card, "OUT="+fleet, "INTERFACE=wlan1"); err != nil {
		t.Fatal(out)
	}
	settings, ask = openCard(t, fleet)
	users := ask("cat /etc/passwd")
	if settings.Name != "jims-{id}" || settings.Radio.Interface != "wlan1" || strings.Count(users, "jims:x") != 1 {
		t.Errorf("a card made from a card has %+v and\n%s", settings, users)
	}

	run(t, `cd "$1"; mkfifo pipe; ln -s pipe link; `+
		`head -c 2000 "$2.xz" >cut.img.xz; head -c 50M "$2" >cut.img; rm "$3"`, dir, base, card)
	fullBase := newBase(t, 16, "")
	usedBase := newBase(t, 16, "mkdir var/lib/jims; echo x >var/lib/jims/identity.key")
	for argument, want := range map[string]string{
		"COUNTRY=":                    "are all needed",
		"COUNTRY=UK":                  "is GB",
		"name=ridge":                  "in capitals",
		"BASE=~/absent.img":           filepath.Join(os.Getenv("HOME"), "absent.img"),
		"NAME=a/b":                    "cannot hold",
		"KEY=" + base + ".sums":       "KEY=",
		"BASE=" + keyFile:             "not a disk image",
		"BASE=" + dir + "/cut.img.xz": "check the download",
		"BASE=" + dir + "/cut.img":    "download it again",
		"OUT=" + dir + "/link":        "not a plain file",
		"OUT=" + base:                 "is the base image",
		"BASE=" + fullBase:            "partition is full",
		"BASE=" + usedBase:            "same identity",
	} {
		if out, err := image(argument); err == nil || !strings.Contains(out, want) {
			t.Errorf("%s: got %v, want %q in:\n%s", argument, err, want, out)
		}
	}
	left := run(t, `sha256sum --quiet -c "$2.sums"; find "$1" -name '.unfinished*' -o -name 'my card*'`, dir, base)
	if left != "" {
		t.Errorf("failures left files behind:\n%s", left)
	}
}
