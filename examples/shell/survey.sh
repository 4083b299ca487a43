#!/bin/sh
# Publishes a survey that arrives whole or not at all, reads it back, then serves and makes one request.
# Start jimsd, then: sh survey.sh
set -eu

printf 'plot 1: 4 otters\nplot 2: 0 otters\n' | jims publish surveys.river --lines --session --ttl 2d --quiet
jims subscribe 'surveys.*' --durable surveys --count 2 --timeout 1m

# On another node the request would go to shout@NODE.
jims pull shout --exec 'tr a-z A-Z' --reply --count 1 --timeout 1m &
jims request shout hello --timeout 1m
wait $!
