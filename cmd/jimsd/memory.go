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
	// After burstBytes have been allocated, a quietFor with less than quietBytes more returns the spare memory.
	burstBytes, quietBytes = 2 << 20, 256 << 10
	quietFor               = 3 * time.Second
)

// economise suits the Go runtime to a small device, unless GOGC and GOMEMLIMIT say otherwise. It does not return.
func economise() {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
	if limit := cgroupLimit("/proc/self/cgroup", "/sys/fs/cgroup"); limit < math.MaxInt64 && os.Getenv("GOMEMLIMIT") == "" {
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
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		if len(fields) < 3 || fields[1] != "" && fields[1] != "memory" {
			continue
		}
		for group := path.Clean("/" + fields[2]); ; group = path.Dir(group) {
			for _, name := range []string{"memory.max", "memory.limit_in_bytes"} {
				content, _ := os.ReadFile(path.Join(root, fields[1], group, name))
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
