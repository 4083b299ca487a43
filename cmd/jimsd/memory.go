package main

import (
	"math"
	"os"
	"path"
	"runtime/debug"
	"runtime/metrics"
	"strconv"
	"strings"
	"time"
)

const (
	// gcPercent trades a little processor time for a heap that stays near what is live.
	gcPercent = 40

	// Spare memory goes back to the system when a burst of work is followed by calm: more than burstBytes have been
	// allocated since it last went back, and less than quietBytes of them in the last quietFor.
	burstBytes = 2 << 20
	quietBytes = 256 << 10
	quietFor   = 3 * time.Second
)

// economise suits the Go runtime to a small device, unless GOGC and GOMEMLIMIT say otherwise. It does not return.
func economise() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	limit := cgroupLimit("/proc/self/cgroup", "/sys/fs/cgroup")
	if limit < math.MaxInt64 && os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(limit / 3 * 2) // the rest is for the program's own pages, sockets and the page cache
	}
	allocated := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	var last, released uint64
	for range time.Tick(quietFor) {
		metrics.Read(allocated)
		now := allocated[0].Value.Uint64()
		if now-released > burstBytes && now-last < quietBytes {
			debug.FreeOSMemory()
			released = now
		}
		last = now
	}
}

// cgroupLimit returns the tightest memory limit on this process's control groups, of either version.
func cgroupLimit(membershipFile, root string) int64 {
	limit := int64(math.MaxInt64)
	membership, _ := os.ReadFile(membershipFile)
	for line := range strings.Lines(string(membership)) {
		// A line is ID:CONTROLLER:GROUP, where version 2 names no controller.
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		if len(fields) < 3 {
			continue
		}
		controller := fields[1]
		if controller != "" && controller != "memory" {
			continue
		}
		for group := path.Clean("/" + fields[2]); ; group = path.Dir(group) {
			for _, name := range []string{"memory.max", "memory.limit_in_bytes"} {
				content, _ := os.ReadFile(path.Join(root, controller, group, name))
				if bytes, err := strconv.ParseInt(strings.TrimSpace(string(content)), 10, 64); err == nil {
					limit = min(limit, bytes)
				}
			}
			if group == "/" {
				break
			}
		}
	}
	return limit
}
