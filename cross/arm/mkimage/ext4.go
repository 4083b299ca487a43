package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"regexp"
	"slices"
	"strings"
)

// ext4 edits the root file system through debugfs. After a failure it does nothing more, and err says why.
type ext4 struct {
	ctx    context.Context
	image  *os.File
	offset int64
	err    error
}

func (e *ext4) device() string { return fmt.Sprint(imagePath, "?offset=", e.offset) }

// debugfs exits with 0 whatever happens; a failure is anything that it says on standard error after its banner.
func (e *ext4) debugfs(input string, arguments ...string) (output string, found bool) {
	if e.err != nil {
		return "", false
	}
	command := slices.Concat([]string{"debugfs"}, arguments, []string{e.device()})
	output, complaints, err := runTool(e.ctx, e.image, input, command...)
	_, complaints, _ = strings.Cut(complaints, "\n")
	missing := arguments[0] == "-R" && strings.Contains(complaints, "File not found")
	if err != nil {
		e.err = fmt.Errorf("debugfs: %s (%w)", complaints, err)
	} else if strings.Contains(complaints, "Could not allocate") {
		e.err = errors.New("the root partition is full; enlarge it by 50 MB")
	} else if complaints != "" && !missing {
		e.err = fmt.Errorf("debugfs: %s", complaints)
	}
	return output, complaints == ""
}

func (e *ext4) change(commands ...string) {
	e.debugfs(strings.Join(commands, "\n")+"\n", "-w", "-f", "-")
}

func (e *ext4) read(name string) (content string, found bool) {
	return e.debugfs("", "-R", "cat "+name)
}

func (e *ext4) has(name string) bool {
	_, found := e.debugfs("", "-R", "stat "+name)
	return found
}

func (e *ext4) makeDirs(name string) {
	if e.err == nil && !e.has(name) {
		e.makeDirs(path.Dir(name))
		e.change("mkdir "+name, "sif "+name+" mode 040755")
	}
}

// clear makes way for a new file or link.
func (e *ext4) clear(name string) {
	e.makeDirs(path.Dir(name))
	if e.has(name) {
		e.change("rm " + name)
	}
}

// write makes a file that root owns.
func (e *ext4) write(name, content string, mode os.FileMode) {
	e.put(name, content, fmt.Sprintf("%04o", mode.Perm()), "0", "0")
}

// regularFileStatus finds the mode, user and group in what debugfs says of a regular file.
var regularFileStatus = regexp.MustCompile(`(?s)Type: regular +Mode: +(\d{4}).*?User: +(\d+) +Group: +(\d+)`)

// rewrite changes a file, if it exists, keeping its owner and mode.
func (e *ext4) rewrite(name string, edit func(string) string) {
	status, _ := e.debugfs("", "-R", "stat "+name)
	if old := regularFileStatus.FindStringSubmatch(status); old != nil {
		content, _ := e.read(name)
		e.put(name, edit(strings.TrimRight(content, "\n")+"\n"), old[1], old[2], old[3])
	}
}

func (e *ext4) put(name, content, mode, user, group string) {
	e.clear(name)
	if e.err != nil {
		return
	}
	source, err := os.CreateTemp("", "jims")
	if err != nil {
		e.err = err
		return
	}
	defer os.Remove(source.Name())
	defer source.Close()
	_, e.err = source.WriteString(content)
	e.change("cd "+path.Dir(name), fmt.Sprintf(`write "%s" %s`, source.Name(), path.Base(name)),
		"sif "+name+" mode 010"+mode, "sif "+name+" uid "+user, "sif "+name+" gid "+group)
}

func (e *ext4) link(name, target string) {
	e.clear(name)
	e.change("symlink " + name + " " + target)
}

// check stops the work if the file system is damaged, or has a journal to replay, which would undo the edits.
func (e *ext4) check() {
	if e.err != nil {
		return
	}
	output, complaints, err := runTool(e.ctx, e.image, "", "e2fsck", "-f", "-n", e.device())
	if err != nil || strings.Contains(output, "skipping journal recovery") {
		e.err = fmt.Errorf("the root partition is not a clean ext4 file system; "+
			"use a fresh image, and e2fsprogs 1.47 or later\n%.600s", complaints+"\n"+output)
	}
}
