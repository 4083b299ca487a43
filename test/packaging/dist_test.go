//go:build packaging

package packaging

import (
	"os"
	"path/filepath"
	"runtime"
	"testing"
)

// inThrowawayRoot runs one of this directory's scripts as root in a copy of this computer, which has no network,
// sees dir as /mnt, and is gone afterwards.
func inThrowawayRoot(t *testing.T, dir, script string) {
	t.Helper()
	run(t, `cp test/packaging/{"$3",expect.sh} "$1"; `+
		`unshare --mount --net --pid --ipc --uts --fork --kill-child bash -euc '
		mount -t tmpfs none "$2"; cd "$2"; mkdir upper work root
		mount -t overlay none -o lowerdir=/,upperdir=upper,workdir=work root
		mount -t proc none root/proc; mount -t tmpfs -o mode=755 none root/run; `+
		`mount -t tmpfs none root/tmp; mount --bind "$1" root/mnt
		mount -t tmpfs -o mode=755 none root/dev; mknod -m 666 root/dev/null c 1 3; ln -s /proc/self/fd root/dev/fd
		ip link set lo up
		env -i PATH=/usr/sbin:/usr/bin:/sbin:/bin HOME=/tmp `+
		`chroot root bash -euxo pipefail "/mnt/$3"; exit' bash "$@"`, dir, t.TempDir(), script)
}

func TestPackages(t *testing.T) {
	useMake(t)
	dir := t.TempDir()
	const dist = `make dist DIST="$1/$2" VERSION="$3" ARCHES="$4"`
	run(t, dist, dir, "old", "v1.0.0-rc1", runtime.GOARCH)
	run(t, dist, dir, "new", "v1.0.0", runtime.GOARCH+" armhf")
	run(t, "umask 077; TZ=Asia/Tokyo "+dist, dir, "again", "v1.0.0", runtime.GOARCH+" armhf")
	run(t, `cd "$1/new"; sha256sum -c SHA256SUMS; diff SHA256SUMS ../again/SHA256SUMS`, dir)
	contents := run(t, `cd "$1/new"; dpkg-deb -f *armhf.deb; dpkg-deb -c *armhf.deb; `+
		`dpkg-deb -x *armhf.deb ../arm; go version -m ../arm/usr/bin/jimsd`, dir)
	expect(t, contents,
		"^Architecture: armhf$", "^Version: 1.0.0$", "GOARM=6$", "CGO_ENABLED=0$",
		"^-rwxr-xr-x root/root .*/usr/bin/jimsd$", "^-rw-r--r-- root/root .*/jimsd.service$",
		"bash-completion/completions/jims$", "vendor-completions/_jimsd$", "vendor_completions.d/jims.fish$")
	manuals := run(t, `cd "$1/arm/usr/share/man"; man --warnings -l man1/jims.1.gz man8/jimsd.8.gz`, dir)
	expect(t, manuals, "jims publish", "jims overlay connect", "--network-key-file")
	copyright := run(t, `cat "$1/arm/usr/share/doc/jims/copyright"`, dir)
	expect(t, copyright, "^=+ github.com/flynn/noise v", "^=+ github.com/spf13/cobra v", "Copyright .* The Go Authors")
	if daemon, err := os.Stat(filepath.Join(dir, "new/armhf/jimsd")); err != nil {
		t.Error(err)
	} else if daemon.Size() > 18_000_000 {
		t.Errorf("the ARMv6 jimsd has %d bytes, more than 18 MB", daemon.Size())
	}
	t.Run("deb", func(t *testing.T) { inThrowawayRoot(t, dir, "deb.sh") })
	t.Run("tarball", func(t *testing.T) { inThrowawayRoot(t, dir, "tarball.sh") })
}

// TestGoInstall fetches the last commit as a stranger would, with git sent to this checkout and allowed nowhere else.
func TestGoInstall(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	run(t, `commit=$(git rev-parse HEAD) module=$(go list -m)
		git clone --quiet --bare . "$1/jims.git"; cp examples/go/main.go "$1"; cd "$1"
		export GOPROXY="file://$(go env GOMODCACHE)/cache/download,$(go env GOPROXY)" GOPRIVATE=$module GOSUMDB=off
		export GOMODCACHE=$1/modules GOBIN=$1/bin GOFLAGS='-modcacherw -trimpath' CGO_ENABLED=0 GIT_ALLOW_PROTOCOL=file
		export GIT_CONFIG_COUNT=1 GIT_CONFIG_KEY_0="url.file://$1/jims.git.insteadOf" GIT_CONFIG_VALUE_0=https://$module
		go install "$module/cmd/...@$commit"
		mkdir app; mv main.go app; cd app; `+
		`go mod init example.com/app; go get "$module/jms@$commit"; go build -o ../bin/app
		bin=$1/bin; for program in jims jimsd; do "$bin/$program" --version | grep "version v"; done`, dir)
	inThrowawayRoot(t, dir, "goinstall.sh")
}
