#!/bin/bash
# Prints the licence of JIMS and those of the modules linked into its programs, which ask to travel with every copy.
set -euo pipefail
export LC_ALL=C
cat LICENSE
printf "\n\nThe programs include these modules, and Go's standard library, whose terms are those of golang.org/x.\n"
GOOS=linux "${GO:-go}" list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Version}} {{.Dir}}{{end}}{{end}}' ./cmd/... | sort -u |
	while read -r module version dir; do
		printf '\n======== %s %s\n\n' "$module" "$version"
		find "$dir" -maxdepth 1 -type f \( -iname 'licen[cs]e*' -o -iname 'copying*' -o -iname 'notice*' \) -print0 | sort -z | xargs -0 -r cat | grep '' ||
			{ echo "$module has no licence file" >&2; exit 1; }
	done
