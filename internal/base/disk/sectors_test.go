package disk

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
)

func TestTailsOfAnyLengthMixWithOrdinaryWrites(t *testing.T) {
	for name, faults := range map[string]*Faults{"round the cache": nil, "through it": new(Faults)} {
		file, err := os.Create(filepath.Join(t.TempDir(), "file"))
		if err != nil {
			t.Fatal(err)
		}
		defer file.Close()
		random := rand.New(rand.NewPCG(1, 2))
		var content []byte
		for i := range 200 {
			from := len(content)
			content = append(content, bytes.Repeat([]byte{byte(i + 1)}, 1+random.IntN(1500))...)
			if i%5 == 0 {
				err = faults.WriteAt(file, content[from:], int64(from))
			} else {
				err = faults.WriteTail(file, content, from)
			}
			read, _ := os.ReadFile(file.Name())
			if err != nil || !bytes.Equal(bytes.TrimRight(read, "\x00"), content) {
				t.Fatalf("%s: after write %d the file differs: %v", name, i, err)
			}
		}
	}
}
