package kvstore

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"maps"
	"slices"

	"github.com/dgraph-io/badger/v4/pb"
	"google.golang.org/protobuf/proto"
)

// Badger's manifest is manifestMagic and then sets of changes, each after its 32-bit length and its CRC-32C.
// Badger's own reader takes a failed read for damage.
const (
	manifestMagic       = "Bdgr\x00\x00\x00\x08"
	changeSetHeaderSize = 8
)

func encodeManifest(tables []uint64) []byte {
	var set pb.ManifestChangeSet
	for _, id := range tables {
		set.Changes = append(set.Changes, &pb.ManifestChange{Id: id, Op: pb.ManifestChange_CREATE})
	}
	changes, _ := proto.Marshal(&set) // numbers always encode
	content := binary.BigEndian.AppendUint32([]byte(manifestMagic), uint32(len(changes)))
	content = binary.BigEndian.AppendUint32(content, crc32.Checksum(changes, castagnoli))
	return append(content, changes...)
}

// decodeManifest returns the tables that a manifest lists. Badger appended the sets after the first, so a power cut
// may have left the last of those unfinished.
func decodeManifest(content []byte) (tables []uint64, sound bool) {
	rest, isManifest := bytes.CutPrefix(content, []byte(manifestMagic))
	listed := map[uint64]bool{}
	for isManifest && len(rest) >= changeSetHeaderSize {
		length := binary.BigEndian.Uint32(rest)
		sum := binary.BigEndian.Uint32(rest[4:])
		rest = rest[changeSetHeaderSize:]
		if uint64(length) > uint64(len(rest)) {
			sound = sound && uint64(length) <= uint64(len(content))
			break
		}
		var set pb.ManifestChangeSet
		if crc32.Checksum(rest[:length], castagnoli) != sum || proto.Unmarshal(rest[:length], &set) != nil {
			return nil, false
		}
		for _, change := range set.Changes {
			if change.Op == pb.ManifestChange_CREATE {
				listed[change.Id] = true
			} else {
				delete(listed, change.Id)
			}
		}
		rest = rest[length:]
		sound = true
	}
	return slices.Sorted(maps.Keys(listed)), sound
}
