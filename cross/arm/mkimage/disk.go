package main

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
)

const sectorSize = 512

const xzMagic = "\xfd7zXZ\x00"

// copyImage copies an image, plain or compressed with xz.
func copyImage(ctx context.Context, from string, to *os.File) error {
	file, err := os.Open(from)
	if err != nil {
		return err
	}
	defer file.Close()
	source := bufio.NewReader(file)
	if magic, _ := source.Peek(len(xzMagic)); string(magic) != xzMagic {
		return copySparse(ctx, source, to)
	}
	var complaint strings.Builder
	xz := exec.CommandContext(ctx, "xz", "--decompress", "--stdout", "--threads=0")
	xz.Stdin = source
	xz.Stdout = to
	xz.Stderr = &complaint
	if err := xz.Run(); err != nil {
		return fmt.Errorf("%s (%w); check the download and the free space", strings.TrimSpace(complaint.String()), err)
	}
	return nil
}

// copySparse leaves holes for zeros, which are much of an image.
func copySparse(ctx context.Context, from io.Reader, to *os.File) error {
	block, zeros := make([]byte, 1<<16), make([]byte, 1<<16)
	for at := int64(0); ctx.Err() == nil; {
		n, err := from.Read(block)
		if !bytes.Equal(block[:n], zeros[:n]) {
			if _, err := to.WriteAt(block[:n], at); err != nil {
				return err
			}
		}
		at += int64(n)
		if errors.Is(err, io.EOF) {
			return to.Truncate(at)
		} else if err != nil {
			return err
		}
	}
	return ctx.Err()
}

// partitions returns the offsets of the first FAT partition and the first Linux one in a master boot record.
func partitions(record []byte, imageSize int64) (boot, root int64, err error) {
	const tableAt, entrySize = 446, 16
	if len(record) == sectorSize && string(record[sectorSize-2:]) == "\x55\xaa" {
		for i := 3; i >= 0; i-- {
			entry := record[tableAt+i*entrySize:]
			start := sectorSize * int64(binary.LittleEndian.Uint32(entry[8:]))
			size := sectorSize * int64(binary.LittleEndian.Uint32(entry[12:]))
			if start+size > imageSize {
				return 0, 0, errors.New("the image ends before its partitions do; download it again")
			}
			switch entry[4] {
			case 0x06, 0x0b, 0x0c, 0x0e: // the kinds of FAT
				boot = start
			case 0x83: // Linux
				root = start
			}
		}
	}
	if boot == 0 || root == 0 {
		return 0, 0, errors.New("it is not a disk image with a FAT partition and a Linux one; " +
			"give a Raspberry Pi OS .img or .img.xz")
	}
	return boot, root, nil
}

// imagePath is the image as the tools see it. Its real name might hold ? or @@, which mean something to them.
const imagePath = "/dev/fd/3"

func runTool(
	ctx context.Context,
	image *os.File,
	input string,
	command ...string,
) (output, complaints string, err error) {
	var stderr strings.Builder
	tool := exec.CommandContext(ctx, command[0], command[1:]...)
	tool.ExtraFiles = []*os.File{image}
	tool.Stdin = strings.NewReader(input)
	tool.Stderr = &stderr
	tool.Env = append(os.Environ(), "LC_ALL=C", "MTOOLS_SKIP_CHECK=1")
	stdout, err := tool.Output()
	return string(stdout), strings.TrimSpace(stderr.String()), err
}

func writeBootFile(ctx context.Context, image *os.File, offset int64, name, content string) error {
	partition := fmt.Sprint(imagePath, "@@", offset)
	_, complaints, err := runTool(ctx, image, content, "mcopy", "-o", "-i", partition, "-", "::"+name)
	if err != nil {
		return fmt.Errorf("cannot write %s to the boot partition: %s (%w)", name, complaints, err)
	}
	return nil
}
