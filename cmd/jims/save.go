package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/jims-mesh/jims/cmd/jims/internal/terminal"
	"github.com/jims-mesh/jims/jms"
)

// save has the whole body on disk, under a name that no other file has, before the message is acknowledged.
func (r *receiving) save(m *jms.Message) error {
	partial := filepath.Join(r.outputDir, fmt.Sprintf(".jims-%d.part", os.Getpid()))
	defer os.Remove(partial)
	if err := writeSynced(partial, m.Body); err != nil {
		return err
	}
	name := filenameOf(m)
	extension := filepath.Ext(name)
	stem := strings.TrimSuffix(name, extension)
	path := filepath.Join(r.outputDir, name)
	for attempt := 1; ; attempt++ {
		// Creating the name first claims it on any file system, even one without hard links.
		claim, err := os.OpenFile(path, os.O_CREATE|os.O_EXCL, 0o666)
		if errors.Is(err, fs.ErrExist) {
			path = filepath.Join(r.outputDir, fmt.Sprintf("%s.%s.%d%s", stem, m.ID, attempt, extension))
			continue
		}
		if err != nil {
			return err
		}
		if err := errors.Join(claim.Close(), os.Rename(partial, path), syncDir(r.outputDir)); err != nil {
			return err
		}
		return r.app.print([]byte(terminal.Line(path) + "\n"))
	}
}

// filenameOf uses the sender's name for the file only if it is plain: no path, nothing hidden, nothing like a flag.
func filenameOf(m *jms.Message) string {
	const longest = 200 // leaves room for the message ID that save adds to a name already in use
	name := m.Properties[filenameProperty].String()
	if name == "" || len(name) > longest {
		return m.ID
	}
	hasReserved := strings.ContainsAny(name, `/\:*?"<>|`)
	hiddenOrFlag := strings.ContainsAny(name[:1], ".-")
	if hasReserved || hiddenOrFlag || terminal.Line(name) != name {
		return m.ID
	}
	return name
}

func writeSynced(path string, data []byte) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	return errors.Join(err, file.Sync(), file.Close())
}

func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
