#!/bin/sh
# Carries a message between two nodes that are never on at the same time.
# Usage: demo.sh [DIR], where DIR holds jimsd and jims. Everything stays on loopback.
set -eu

. "$(dirname "$0")/demo-nodes.sh"

handed_over() { jims alice outbox | grep -q handed; }

say "alice is switched on, alone, and publishes."
switch_on alice
show alice publish river.level "The ford is passable again."

say "A carrier comes by and picks the message up."
switch_on carrier
await "the carrier to take the message" handed_over
show carrier buffer

say "alice is switched off."
switch_off alice

say "bob is switched on. He never meets alice."
switch_on bob
show bob subscribe river.level --count 1 --timeout 15s

say "bob has the message."
