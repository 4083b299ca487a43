package jms

import (
	"os/exec"
	"regexp"
	"testing"
)

func TestImportsNoPartOfTheDaemon(t *testing.T) {
	packages, err := exec.Command("go", "list", "-deps", ".").Output()
	if err != nil {
		t.Fatal(err)
	}
	if heavy := regexp.MustCompile(`.*(badger|netlink|noise|jims/buffer|internal/broker).*`).FindAll(packages, -1); heavy != nil {
		t.Errorf("programs that use the client would also link %s", heavy)
	}
}
