//go:build bench

package main

import (
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"runtime/pprof"
	"syscall"
)

// In the build that `make profile` makes, one SIGUSR1 begins a processor profile and the next ends it.
func init() {
	toggles := make(chan os.Signal, 2)
	signal.Notify(toggles, syscall.SIGUSR1)
	go func() {
		for range toggles {
			path := filepath.Join(os.Getenv("JIMS_PROFILE"), fmt.Sprint(os.Getpid()))
			if err := profileUntil(toggles, path); err != nil {
				fmt.Fprintln(os.Stderr, "jimsd: profiling:", err)
			}
		}
	}()
}

func profileUntil(end <-chan os.Signal, path string) error {
	file, err := os.Create(path + ".partial")
	if err != nil {
		return err
	}
	defer file.Close()
	if err := pprof.StartCPUProfile(file); err != nil {
		return err
	}
	<-end
	pprof.StopCPUProfile()
	return os.Rename(file.Name(), path)
}
