package main

import (
	"fmt"
	"strconv"
	"strings"
)

// addAccounts makes the user and groups that the package's postinst would. It also lets the first user use the socket.
// That user is found by ID, since the Pi's set-up changes the name.
func addAccounts(root *ext4) {
	users, _ := root.read("/etc/passwd")
	groups, _ := root.read("/etc/group")
	add := func(file, line string) { root.rewrite(file, func(old string) string { return old + line + "\n" }) }
	firstUser := lookUp(users, idField, "1000", nameField)
	for _, group := range []struct{ name, members string }{{"jims", firstUser}, {"netdev", ""}} {
		if lookUp(groups, nameField, group.name, idField) == "" {
			line := fmt.Sprintf("%s:x:%s:%s", group.name, freeID(groups), group.members)
			groups += "\n" + line
			add("/etc/group", line)
			add("/etc/gshadow", group.name+":!::"+group.members)
		}
	}
	if lookUp(users, nameField, "jims", idField) == "" {
		uid := freeID(users)
		gid := lookUp(groups, nameField, "jims", idField)
		add("/etc/passwd", fmt.Sprintf("jims:x:%s:%s:JIMS node:/var/lib/jims:/usr/sbin/nologin", uid, gid))
		add("/etc/shadow", "jims:!:::::::")
	}
}

// The fields that /etc/passwd and /etc/group share.
const nameField, idField = 0, 2

// lookUp finds the line whose field number by is value, and returns its field number want.
func lookUp(table string, by int, value string, want int) string {
	for line := range strings.Lines(table) {
		if fields := strings.Split(line, ":"); len(fields) > idField && fields[by] == value {
			return fields[want]
		}
	}
	return ""
}

// freeID counts down from the top of the system range, as useradd does.
func freeID(table string) string {
	id := 999
	for lookUp(table, idField, strconv.Itoa(id), nameField) != "" {
		id--
	}
	return strconv.Itoa(id)
}
