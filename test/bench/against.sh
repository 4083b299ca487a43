#!/bin/bash
# Usage: against.sh COMMIT ROUNDS PATTERN
# Runs the benchmarks of a commit and of this tree by turns, so that both meet the same machine, and prints each
# figure's median for both. What the benchmarks printed is left in bin/bench.
set -euo pipefail
cd "$(dirname "$0")/../.."
commit=$1 rounds=$2 pattern=$3

old=$(mktemp -d)
trap 'rm -rf "$old"' EXIT
git archive "$commit" | tar -x -C "$old"
results=$PWD/bin/bench
rm -rf "$results"
mkdir -p "$results"

mapfile -t names < <(grep -hoP '^func \KBenchmark\w+' test/bench/*_test.go | grep -E "$pattern")
for name in "${names[@]}"; do
	for ((round = 1; round <= rounds; round++)); do
		echo "== $name, round $round" >&2
		make -s -C "$old" bench BENCH="^$name\$\$" >>"$results/release.txt"
		make -s bench BENCH="^$name\$\$" >>"$results/tree.txt"
	done
done

# figures prints a line for each figure in a file: its benchmark and unit, and its value.
figures() {
	awk '/^Benchmark/ { for (i = 3; i < NF; i += 2) if ($(i + 1) != "ns/op") print $1 ":" $(i + 1), $i }' "$1"
}

medians() {
	figures "$1" | sort -k1,1 -k2,2g | awk '
		{ values[$1, ++count[$1]] = $2 }
		END {
			for (name in count) {
				n = count[name]
				print name, (values[name, int((n + 1) / 2)] + values[name, int(n / 2) + 1]) / 2
			}
		}' | sort -k1,1
}

export LC_ALL=C
printf '%-84s %12s %12s %7s\n' figure release tree change
join <(medians "$results/release.txt") <(medians "$results/tree.txt") | awk '{
	change = $2 == 0 ? "" : sprintf("%+.0f%%", 100 * ($3 - $2) / $2)
	printf "%-84s %12.5g %12.5g %7s\n", substr($1, length("Benchmark") + 1), $2, $3, change
}'
