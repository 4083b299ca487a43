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
	heavyPackage := regexp.MustCompile(`.*(badger|netlink|noise|jims/buffer|internal/broker).*`)
	if heavy := heavyPackage.FindAll(packages, -1); heavy != nil {
		t.Errorf("programs that use the client would also link %s", heavy)
	}
}
