package transport

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/jims-mesh/jims/overlay/id"
	"github.com/jims-mesh/jims/overlay/message"
)

const (
	maxWelcome     = 4096
	maxHeaders     = 16
	maxHeaderValue = 1024
)

// Welcome is the line that each side of a TCP connection sends first.
type Welcome struct {
	Destination, Public string
	Peer                id.ID
	NoPropagate         bool
}

// String returns the line in version 1.1.
func (w Welcome) String() string {
	flag := 0
	if w.NoPropagate {
		flag = 1
	}
	return fmt.Sprintf("JXTAHELLO %s %s %s %d 1.1\r\n", w.Destination, w.Public, w.Peer, flag)
}

// ReadWelcome reads a welcome line of version 1.1 or 3.0.
func ReadWelcome(r *bufio.Reader) (Welcome, error) {
	line, err := r.ReadSlice('\n')
	if err != nil {
		return Welcome{}, fmt.Errorf("read JXTA welcome: %w", err)
	}
	words := strings.Split(strings.TrimRight(string(line), "\r\n"), " ")
	isVersion1 := len(words) == 6 && words[5] == "1.1"
	isVersion3 := len(words) == 7 && words[6] == "3.0"
	known := isVersion1 || isVersion3
	if len(line) > maxWelcome || !known || words[0] != "JXTAHELLO" {
		return Welcome{}, fmt.Errorf("%.60q is not a JXTA welcome of version 1.1 or 3.0: "+
			"is this the peer's TCP port?", line)
	}
	peer, err := id.Parse(words[3])
	return Welcome{Destination: words[1], Public: words[2], Peer: peer, NoPropagate: words[4] == "1"}, err
}

// packageHeader returns what precedes an encoded message on TCP and in a datagram.
func packageHeader(length int) []byte {
	const start = "\x0ccontent-type\x00\x16" + contentType + "\x0econtent-length\x00\x08"
	return append(binary.BigEndian.AppendUint64([]byte(start), uint64(length)), 0)
}

// ReadPackage reads one message with its headers. It returns io.EOF if the input ends between packages.
func ReadPackage(r *bufio.Reader) (message.Message, error) {
	if _, err := r.Peek(1); err != nil {
		return nil, err
	}
	m, err := readPackage(r)
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return m, err
}

func readPackage(r *bufio.Reader) (message.Message, error) {
	var length uint64
	var mime string
	for count := 0; ; count++ {
		name, err := readField(r, 1)
		if err != nil {
			return nil, err
		}
		if name == "" {
			break
		}
		value, err := readField(r, 2)
		switch {
		case err != nil:
			return nil, err
		case count == maxHeaders:
			return nil, fmt.Errorf("JXTA package has more than %d headers", maxHeaders)
		case strings.EqualFold(name, "content-type"):
			mime = value
		case strings.EqualFold(name, "content-length") && len(value) == 8:
			length = binary.BigEndian.Uint64([]byte(value))
		}
	}
	if mime != contentType {
		return nil, fmt.Errorf("JXTA package has unknown content type %.60q", mime)
	}
	if length > message.MaxSize {
		return nil, message.ErrTooLarge
	}
	body := &io.LimitedReader{R: r, N: int64(length)}
	m, err := message.Read(body)
	if err == nil {
		_, err = r.Discard(int(body.N)) // JXSE 2.7 puts a signature here
	}
	return m, err
}

// readField reads a length of the given width, and then that many bytes.
func readField(r *bufio.Reader, width int) (string, error) {
	length := 0
	for range width {
		b, err := r.ReadByte()
		if err != nil {
			return "", err
		}
		length = length<<8 | int(b)
	}
	if length > maxHeaderValue {
		return "", fmt.Errorf("JXTA package header is over %d bytes", maxHeaderValue)
	}
	field := make([]byte, length)
	_, err := io.ReadFull(r, field)
	return string(field), err
}
