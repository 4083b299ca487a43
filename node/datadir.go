package node

import (
	"log/slog"
	"os"
	"path/filepath"

	"github.com/jims-mesh/jims/internal/base/disk"
	"github.com/jims-mesh/jims/internal/message/identity"
)

// checkDataDir fails, before anything is changed, if the data directory is not this user's to use.
// Root may use any, but is warned if that will lock the owner out.
func checkDataDir(log *slog.Logger, dataDir, storeDir string, ownNetworkKey bool) error {
	// The store's owner is the one who runs the node. The directory round it may have another, so it counts only if
	// there is no store yet.
	owned := dataDir
	if _, err := os.Stat(storeDir); err == nil {
		owned = storeDir
	}
	if err := disk.CheckOwner(owned, dataDir); err != nil {
		log.Warn(err.Error())
	}
	uses := map[string]disk.Use{filepath.Base(storeDir): disk.Writing}
	for _, name := range identity.Files(ownNetworkKey) {
		uses[name] = disk.Reading
	}
	return disk.CheckAccess(dataDir, uses)
}
