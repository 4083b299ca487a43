#!/bin/bash
# Usage: manual.sh PROGRAM SECTION SUMMARY
# Prints a man page made from a program's own help, so that the two cannot differ.
set -euo pipefail
program=$1 name=${1##*/}

help() {
	echo .nf
	"$program" "$@" --help | sed -e 's/\\/\\e/g; s/-/\\-/g; s/^/\\\&/' -e "s/'/\\\\(aq/g"
	echo .fi
}

commands() {
	local command
	for command in $("$program" "$@" --help | sed -n '/^Usage:/,/^Flags:/p' | sed -nE 's/^  ([a-z][a-z-]*) +[A-Z].*/\1/p'); do
		[[ $command != "$name" && $command != help && $command != completion ]] || continue
		echo ".SS $name" "$@" "$command"
		help "$@" "$command"
		commands "$@" "$command"
	done
}

cat <<END
.TH ${name^^} $2 $(date -u -d "@$SOURCE_DATE_EPOCH" +%F) JIMS
.SH NAME
$name \\- $3
.SH DESCRIPTION
$(help)
END
commands | sed '1i .SH COMMANDS'
cat <<'END'
.SH FILES
.TP
.I /etc/jims/jimsd.toml
The settings. A flashed card has them in jims.toml on its boot partition instead.
.TP
.I /var/lib/jims
The node's identity and messages.
.TP
.I /run/jims/jims.sock
The socket for programs, open to the jims group.
.SH SEE ALSO
.BR jims (1),
.BR jimsd (8),
and the manual in
.IR /usr/share/doc/jims .
END
