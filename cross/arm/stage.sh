#!/bin/bash
# Usage: stage.sh BIN_DIR ROOT
# Lays out under ROOT/usr what every package, tarball and card installs. The programs in bin/ supply their own help.
set -euo pipefail
umask 022
here=$(dirname "$0") usr=$2/usr
rm -rf "$2"
install -D -m 0755 -t "$usr/bin" "$1"/{jimsd,jims}
install -D -m 0644 -t "$usr/lib/systemd/system" "$here/files/jimsd.service"
install -D -m 0644 -t "$usr/lib/udev/rules.d" "$here/files/60-jims.rules"
install -D -m 0644 -t "$usr/share/doc/jims" docs/*.*
"$here/notices.sh" >"$usr/share/doc/jims/copyright"
mkdir -p "$usr"/share/{man/man1,man/man8,bash-completion/completions,zsh/vendor-completions,fish/vendor_completions.d}
"$here/manual.sh" bin/jims 1 "send and receive messages through a JIMS node" | gzip -9n >"$usr/share/man/man1/jims.1.gz"
"$here/manual.sh" bin/jimsd 8 "run a delay-tolerant messaging node" | gzip -9n >"$usr/share/man/man8/jimsd.8.gz"
for program in jims jimsd; do
	bin/$program completion bash >"$usr/share/bash-completion/completions/$program"
	bin/$program completion zsh >"$usr/share/zsh/vendor-completions/_$program"
	bin/$program completion fish >"$usr/share/fish/vendor_completions.d/$program.fish"
done
