package main

import (
	"strings"
	"testing"
)

func TestTheArchitectureIsThatOfThePrograms(t *testing.T) {
	header := "\x7fELF" + strings.Repeat("\x00", 14)
	for program, want := range map[string]string{
		header + "\x28\x00":          "armhf",
		header + "\xb7\x00":          "arm64",
		header + "\xf3\x00":          "",
		header:                       "",
		"#!/bin/sh\necho a script\n": "",
	} {
		if got := architecture([]byte(program)); got != want {
			t.Errorf("%q: got %q, want %q", program, got, want)
		}
	}
}

func FuzzPartitions(f *testing.F) {
	record := make([]byte, sectorSize)
	const fat = "\x00\x00\x00\x00\x0c\x00\x00\x00\x01\x00\x00\x00\x02\x00\x00\x00"
	const linux = "\x00\x00\x00\x00\x83\x00\x00\x00\x03\x00\x00\x00\x05\x00\x00\x00"
	copy(record[446:], fat+linux)
	copy(record[510:], "\x55\xaa")
	if boot, root, err := partitions(record, 4096); boot != 512 || root != 1536 || err != nil {
		f.Fatalf("got %d, %d, %v", boot, root, err)
	}
	f.Add(record, int64(4095))
	f.Fuzz(func(t *testing.T, record []byte, size int64) {
		if boot, root, err := partitions(record, size); err == nil && (min(boot, root) <= 0 || max(boot, root) > size) {
			t.Errorf("partitions at %d and %d in %d bytes", boot, root, size)
		}
	})
}
