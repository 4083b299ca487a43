// Command mkimage is "make image": it writes a copy of a Raspberry Pi OS image with JIMS installed. It needs no root
// and mounts nothing, since debugfs and mtools edit the file systems inside the file.
package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/jims-mesh/jims/internal/base/paths"
	"github.com/jims-mesh/jims/internal/base/textfile"
	"github.com/jims-mesh/jims/internal/config"
	"github.com/jims-mesh/jims/internal/message/identity"
)

const usage = "make image BASE=raspios.img.xz KEY=network.key COUNTRY=GB " +
	"[NAME=ridge-1] [INTERFACE=wlan0] [OUT=card.img]"

type request struct{ base, keyFile, country, name, radio, out string }

func main() {
	var r request
	flag.StringVar(&r.base, "base", "", "the .img or .img.xz to copy")
	flag.StringVar(&r.keyFile, "key", "", "the file that holds the network key")
	flag.StringVar(&r.country, "country", "", "the country whose radio rules apply")
	flag.StringVar(&r.name, "name", "", "the node's name; by default each device names itself")
	flag.StringVar(&r.radio, "interface", "", "the wifi interface for the mesh; by default wlan0")
	flag.StringVar(&r.out, "out", "", "the file to write; by default dist/NAME.img")
	flag.Parse()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := r.run(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "make image:", err)
		os.Exit(1)
	}
}

func (r request) run(ctx context.Context) error {
	if r.base == "" || r.keyFile == "" || r.country == "" {
		return errors.New("BASE, KEY and COUNTRY are all needed, and `jims keygen > network.key` makes a key. " +
			"Write:\n  " + usage)
	}
	// Not every shell expands the ~ in BASE=~/raspios.img.
	r.base = paths.Expand(r.base)
	r.keyFile = paths.Expand(r.keyFile)
	r.out = paths.Expand(r.out)
	r.out = cmp.Or(r.out, filepath.Join("dist", cmp.Or(r.name, "jims")+".img"))
	settings, err := r.settings()
	if err != nil {
		return err
	}
	if err := errors.Join(r.checkFiles(), findTools()); err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(r.out), 0o755); err != nil {
		return err
	}
	// Only its owner may read it, as it will hold the key; and only a finished image gets the name.
	file, err := os.CreateTemp(filepath.Dir(r.out), ".unfinished-*.img")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	defer file.Close()
	if err := copyImage(ctx, r.base, file); err != nil {
		return fmt.Errorf("cannot copy %s: %w", r.base, err)
	}
	arch, err := install(ctx, file, settings)
	if err != nil {
		return fmt.Errorf("%s: %w", r.base, err)
	}
	if err := errors.Join(ctx.Err(), file.Sync()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), r.out); err != nil {
		return err
	}
	fmt.Printf("Wrote %s (%s). Put it on a card with Raspberry Pi Imager or dd. "+
		"It holds the network key, so keep it private.\n", r.out, arch)
	return nil
}

// settings checks the request by the daemon's own rules, so that a mistake shows now and not on a deployed device.
func (r request) settings() (config.Config, error) {
	text, err := textfile.ReadSecret(r.keyFile)
	var key identity.NetworkKey
	if err == nil {
		key, err = identity.ParseNetworkKey(text)
	}
	if err != nil {
		return config.Config{}, fmt.Errorf("KEY=%s: %w", r.keyFile, err)
	}
	return config.Load(os.DevNull, []string{
		"name=" + cmp.Or(r.name, "jims-"+config.NameID),
		"network_key=" + key.Reveal(),
		"radio.country=" + r.country,
		"radio.interface=" + cmp.Or(r.radio, "wlan0"),
	})
}

func (r request) checkFiles() error {
	base, err := os.Stat(r.base)
	if err != nil {
		return fmt.Errorf("BASE: %w", err)
	}
	if !base.Mode().IsRegular() {
		return fmt.Errorf("BASE=%s is not a file; give the .img or .img.xz as downloaded", r.base)
	}
	out, err := os.Stat(r.out)
	path, _ := filepath.Abs(r.out)
	isSpecial := err == nil && !out.Mode().IsRegular()
	isDevice := strings.HasPrefix(path, "/dev/") && !strings.HasPrefix(path, "/dev/shm/")
	switch {
	case isSpecial || isDevice:
		return fmt.Errorf("OUT=%s is not a plain file; "+
			"write the image to one, and then to the card with Raspberry Pi Imager or dd", r.out)
	case err == nil && os.SameFile(base, out):
		return fmt.Errorf("OUT=%s is the base image; choose another name", r.out)
	}
	return nil
}

func findTools() error {
	_ = os.Setenv("PATH", os.Getenv("PATH")+":/usr/sbin:/sbin") // an ordinary user's lacks them
	for _, tool := range []string{"debugfs", "e2fsck", "mcopy", "xz"} {
		if _, err := exec.LookPath(tool); err != nil {
			return fmt.Errorf("%s is not installed; "+
				"on Debian or Ubuntu, run `sudo apt install e2fsprogs mtools xz-utils`", tool)
		}
	}
	return nil
}
