package srdi

import (
	"crypto/sha1"
	"math/big"
)

// minReplicating is the smallest peer view in which entries are replicated.
const minReplicating = 3

// Replica returns the rank, among n rendezvous sorted by ID, of the one that keeps the copy of a key. It reads the
// hash as a signed number, and so picks from the lower half only: that is what JXSE does, and peers must agree.
func Replica(key Key, n int) int {
	hash := sha1.Sum([]byte(key.Table + key.Field + key.Value))
	d := new(big.Int).SetBytes(hash[:])
	if hash[0]&0x80 != 0 {
		d.Sub(new(big.Int).Lsh(big.NewInt(1), 8*sha1.Size), d)
	}
	bytes := uint(d.BitLen()/8 + 1)
	return int(d.Mul(d, big.NewInt(int64(n))).Rsh(d, 8*bytes).Int64())
}
